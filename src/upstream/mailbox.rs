//! Where connections leave a client's replies, in whatever order they come.

use std::sync::Arc;
use std::task::Waker;

use parking_lot::Mutex;

use super::Outcome;

#[derive(Default)]
pub struct Mailbox(Mutex<Letters>);

#[derive(Default)]
struct Letters {
    outcomes: Vec<(u64, Outcome)>,
    waker: Option<Waker>,
    is_closed: bool,
}

/// One request's place in its client's order.
pub struct ReplyTo {
    pub mailbox: Arc<Mailbox>,
    pub number: u64,
}

impl Mailbox {
    /// Hands over what has come, and wakes the caller when more does.
    #[inline]
    pub fn collect(&self, waker: &Waker, mut each: impl FnMut(u64, Outcome)) {
        let mut letters = self.0.lock();
        letters.outcomes.drain(..).for_each(|(number, outcome)| each(number, outcome));
        if !letters.waker.as_ref().is_some_and(|known| known.will_wake(waker)) {
            letters.waker = Some(waker.clone());
        }
    }

    pub fn close(&self) {
        *self.0.lock() = Letters { is_closed: true, ..Letters::default() };
    }

    /// Gives back the room that a deep pipeline took.
    pub fn shrink(&self, keep: usize) {
        self.0.lock().outcomes.shrink_to(keep);
    }
}

impl ReplyTo {
    #[inline]
    pub fn deliver(self, outcome: Outcome) {
        let mut letters = self.mailbox.0.lock();
        if letters.is_closed {
            return;
        }
        letters.outcomes.push((self.number, outcome));
        if letters.outcomes.len() == 1
            && let Some(waker) = &letters.waker
        {
            waker.wake_by_ref();
        }
    }
}
