//! However a server's bytes are split, they give the same frames, and those are the frames that a
//! plain recursive parser finds. A frame's items tile it, and its RESP2 form is one frame too.

#![no_main]

use libfuzzer_sys::fuzz_target;
use nearside::internals::resp::{Frame, PushLifter, ReplyScanner, Shape, downgrade};
use nearside_fuzz::Input;

const RESP2: &[u8] = b"+-:$*";
const RESP3: &[u8] = b"+-:$*_,#(=!~>%|";

#[derive(Debug, PartialEq)]
struct Scanned<'a> {
    frames: Vec<&'a [u8]>,
    failed: bool,
}

fuzz_target!(|data: &[u8]| {
    let Some(input) = Input::new(data) else { return };
    let whole = scan(&input.stream, &[&input.stream]);
    for pieces in input.splits() {
        assert_eq!(scan(&input.stream, &pieces), whole, "a split changed the frames");
    }

    let lifted = lift(&[&input.stream]);
    for pieces in input.splits() {
        assert_eq!(lift(&pieces), lifted, "a split changed which pushes are lifted");
    }
    if !input.stream.contains(&b'>') {
        assert_eq!(lifted, whole.frames, "frames without a push were changed");
    }
    for frame in &lifted {
        assert_eq!(value(&mut &frame[..], RESP3), Some(&frame[..]), "lifting broke a frame");
    }

    let mut rest = input.stream.as_slice();
    let expected = std::iter::from_fn(|| value(&mut rest, RESP3));
    assert_eq!(whole.frames, expected.collect::<Vec<_>>(), "the reference parser disagrees");
    whole.frames.into_iter().for_each(inspect);
});

fn scan<'a>(stream: &'a [u8], pieces: &[&[u8]]) -> Scanned<'a> {
    let mut scanner = ReplyScanner::default();
    let mut frames = Vec::new();
    let (mut start, mut received) = (0, 0);
    for piece in pieces {
        received += piece.len();
        loop {
            match scanner.scan(&stream[start..received]) {
                Ok(Some(length)) => {
                    frames.push(&stream[start..received][..length]);
                    start += length;
                }
                Ok(None) => break,
                Err(_) => return Scanned { frames, failed: true },
            }
        }
    }
    Scanned { frames, failed: false }
}

fn lift(pieces: &[&[u8]]) -> Vec<Vec<u8>> {
    let (mut scanner, mut buffer, mut frames) = (PushLifter::default(), Vec::new(), Vec::new());
    for piece in pieces {
        buffer.extend_from_slice(piece);
        loop {
            match scanner.scan(&mut buffer) {
                Ok(Some(length)) => frames.push(buffer.drain(..length).collect()),
                Ok(None) => break,
                Err(_) => return frames,
            }
        }
    }
    frames
}

/// Takes one whole value, made only of the types in `kinds`, off the front of `rest`.
fn value<'a>(rest: &mut &'a [u8], kinds: &[u8]) -> Option<&'a [u8]> {
    let start = *rest;
    let line = rest.split_off(..=rest.iter().position(|&byte| byte == b'\n')?)?;
    let (kind, header) = line.split_first().filter(|(kind, _)| kinds.contains(kind))?;
    if b"$=!*~>%|".contains(kind) && header != b"-1\r\n" {
        let digits = str::from_utf8(header).ok()?.strip_suffix("\r\n")?;
        let length = digits.parse::<u32>().ok().filter(|length| length.to_string() == digits)?;
        let length = length as usize;
        let children = match kind {
            b'*' | b'~' | b'>' => length,
            b'%' => 2 * length,
            b'|' => 2 * length + 1,
            _ => rest.split_off(..length + 2).map(|_| 0)?,
        };
        for _ in 0..children {
            value(rest, kinds)?;
        }
    }
    Some(&start[..start.len() - rest.len()])
}

fn inspect(bytes: &[u8]) {
    let frame = Frame(bytes);
    std::hint::black_box((frame.text(), frame.integer(), frame.field("a"), frame.is_nothing()));
    if b"*~>%".contains(&bytes[0]) {
        let items: Vec<_> = frame.items().map(|item| item.0).collect();
        assert_eq!(items.concat(), frame.body(), "the items do not tile their frame");
    }
    for shape in [Shape::Plain, Shape::NilArray, Shape::Scored] {
        let Some(rewritten) = downgrade(bytes, shape) else { continue };
        let mut rest = &rewritten[..];
        assert_eq!(
            value(&mut rest, RESP2),
            Some(&rewritten[..]),
            "{shape:?} is not one RESP2 frame"
        );
        if shape != Shape::Scored && value(&mut &*bytes, RESP2).is_some() {
            assert_eq!(rewritten, bytes, "a RESP2 reply was changed");
        }
    }
}
