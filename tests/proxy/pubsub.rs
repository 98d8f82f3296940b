//! Channels, patterns and shard channels.

use crate::setup::{Setup, each, run_all};
use crate::support::server::version;
use crate::support::{Server, eventually_eq};
use crate::twins::Twins;

#[test]
fn subscribing_and_unsubscribing_are_confirmed_as_by_the_server() {
    let twins = Twins::new();
    // With several channels, an UNSUBSCRIBE of all would confirm them in no fixed order.
    twins.assert_same(&[
        "SUBSCRIBE a b a #3",
        "PSUBSCRIBE p*",
        "UNSUBSCRIBE b c #2",
        "UNSUBSCRIBE",
        "PUNSUBSCRIBE",
        "GET k",
    ]);
    twins.assert_same(&[
        "UNSUBSCRIBE",
        "PUNSUBSCRIBE",
        "UNSUBSCRIBE a b #2",
        "SUBSCRIBE",
        "PSUBSCRIBE",
        "GET k",
    ]);
    twins.assert_same(&[
        "SSUBSCRIBE s",
        "SUBSCRIBE a",
        "UNSUBSCRIBE",
        "GET k",
        "SUNSUBSCRIBE",
        "SUNSUBSCRIBE",
        "GET k",
    ]);
}

#[test]
fn a_subscriber_may_run_what_the_server_lets_it_and_gets_no_hit_otherwise() {
    let twins = Twins::new();
    for command in [
        "GET k",
        "SET k v",
        "PING",
        "PING hello",
        "SELECT 1",
        "CLIENT SETNAME x",
        "CLIENT GETNAME",
        "HELLO 2",
        "MULTI",
        "RESET",
        "NO.SUCH",
    ] {
        twins.assert_same(&[
            "GET k",
            "GET k",
            "SUBSCRIBE a",
            command,
            "GET k",
            "RESET",
            "GET k",
            "CLIENT GETNAME",
        ]);
    }
    twins.assert_same(&["SUBSCRIBE a", "SELECT 1", "UNSUBSCRIBE a", "GET k", "GET k"]);
}

#[test]
fn a_subscription_that_is_refused_leaves_the_client_as_it_was() {
    let twins = Twins::new();
    twins.prepare("ACL SETUSER narrow on >pw ~* resetchannels &open +@all");
    twins.assert_same(&[
        "AUTH narrow pw",
        "SUBSCRIBE open closed",
        "GET k",
        "SUBSCRIBE open",
        "SUBSCRIBE a b",
        "UNSUBSCRIBE",
        "GET k",
    ]);
}

#[test]
fn messages_arrive_whole_and_in_order() {
    let twins = Twins::new();
    let mut kinds = vec![("SUBSCRIBE news", "PUBLISH"), ("PSUBSCRIBE n*", "PUBLISH")];
    if version() >= (7, 0) {
        kinds.push(("SSUBSCRIBE news", "SPUBLISH"));
    }
    for (subscribe, publish) in kinds {
        for protocol in [2, 3] {
            let mut subscribers = twins.clients().map(|client| client.speaking(protocol));
            subscribers.iter_mut().for_each(|subscriber| drop(subscriber.must(subscribe)));
            let messages =
                each(0..300, |n| format!("{publish} news '{n}\r\n{}'", "x".repeat(n * n % 9000)));
            twins.clients().iter_mut().for_each(|publisher| run_all(publisher, &messages));
            let [expected, got] = subscribers.map(|mut subscriber| subscriber.read_many(300));
            assert!(got == expected, "`{subscribe}` in RESP{protocol}");
        }
    }
}

#[test]
fn a_resp3_subscriber_gets_its_replies_in_order_between_messages() {
    let setup = Setup::new();
    let mut subscriber = setup.client().speaking(3);
    subscriber.must("SUBSCRIBE news");
    setup.server.client().send_all(&each(0..200, |n| format!("PUBLISH news {n}")));
    subscriber.send_all(&["INCR n", "GET n"].repeat(100));
    let all = subscriber.read_many(400).into_iter();
    let (messages, replies): (Vec<_>, Vec<_>) = all.partition(|reply| reply.bytes[0] == b'>');
    assert_eq!(messages, each(0..200, |n| format!("[message, news, {n}]")));
    assert_eq!(replies, each(0..200, |n| (n / 2 + 1).to_string()));
}

#[test]
fn a_reply_that_looks_like_a_message_is_still_a_reply() {
    let twins = Twins::new();
    twins.prepare("RPUSH m message news hello");
    twins.prepare("RPUSH s subscribe news 1");
    twins.assert_same(&[
        "SUBSCRIBE news",
        "LRANGE m 0 -1",
        "UNSUBSCRIBE",
        "SORT m BY nosort",
        "SORT s BY nosort",
        "LRANGE m 0 -1",
        "PING",
    ]);
}

#[test]
fn hits_resume_once_the_last_subscription_ends() {
    let setup = Setup::new();
    let mut client = setup.client();
    client.send_all(&["SUBSCRIBE a b c", "PSUBSCRIBE p* q*", "UNSUBSCRIBE", "PUNSUBSCRIBE"]);
    assert_eq!(client.read_many(10)[9].items()[2].int(), 0);
    setup.cache(&mut client, "GET k", "nil");
}

#[test]
fn a_subscription_ends_with_its_client() {
    let setup = Setup::new();
    let (mut subscriber, mut other) = (setup.client(), setup.client());
    subscriber.must("SUBSCRIBE news");
    assert_eq!(other.run("PUBSUB NUMSUB news"), "[news, 1]");
    drop(subscriber);
    eventually_eq(|| other.run("PUBLISH news anyone"), "0");
}

#[test]
fn a_keyspace_notification_is_never_ahead_of_the_cache() {
    let setup = Setup::around(Server::with_args(&["--notify-keyspace-events", "KA"]), "");
    let (mut subscriber, mut reader, mut writer) =
        (setup.client(), setup.client(), setup.server.client());
    subscriber.must("SUBSCRIBE __keyspace@0__:k");
    for n in 0..100 {
        writer.send(&format!("SET k {n}"));
        assert_eq!(subscriber.read(), "[message, __keyspace@0__:k, set]");
        (0..2).for_each(|_| assert_eq!(reader.run("GET k"), n.to_string()));
    }
    assert!(setup.proxy.hits() > 0);
}
