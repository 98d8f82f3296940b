use bytes::{Bytes, BytesMut};
use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::testing::seeded;

const LIMITS: RequestLimits = RequestLimits { max_argument: 1 << 20, authenticated: true };

fn requests(
    input: &[u8],
    step: usize,
    limits: RequestLimits,
) -> (Vec<Bytes>, Option<ProtocolError>) {
    let (mut parser, mut buffer, mut found) =
        (RequestParser::default(), BytesMut::new(), Vec::new());
    for chunk in input.chunks(step) {
        buffer.extend_from_slice(chunk);
        loop {
            match parser.parse(&mut buffer, limits) {
                Ok(true) => found.push(parser.take(&mut buffer)),
                Ok(false) => break,
                Err(error) => return (found, Some(error)),
            }
        }
    }
    (found, None)
}

fn replies(input: &[u8], step: usize) -> (Vec<Vec<u8>>, bool) {
    let (mut scanner, mut buffer, mut found) = (ReplyScanner::default(), Vec::new(), Vec::new());
    for chunk in input.chunks(step) {
        buffer.extend_from_slice(chunk);
        loop {
            match scanner.scan(&buffer) {
                Ok(Some(length)) => found.push(buffer.drain(..length).collect()),
                Ok(None) => break,
                Err(BadReply) => return (found, false),
            }
        }
    }
    (found, true)
}

fn reply() -> impl Strategy<Value = Vec<u8>> {
    let leaf = prop_oneof![
        vec(any::<u8>(), 0..1200).prop_map(|content| encode::string(content).to_vec()),
        any::<i64>().prop_map(|number| encode::integer(number).to_vec()),
        prop::sample::select(vec![
            "+OK\r\n",
            "-ERR no\r\n",
            "_\r\n",
            "$-1\r\n",
            "*-1\r\n",
            ",1.5\r\n",
            "#t\r\n"
        ])
        .prop_map(Vec::from),
    ];
    leaf.prop_recursive(4, 24, 5, |inner| {
        (prop::sample::select(b"*~>%|".to_vec()), vec(inner, 0..5)).prop_map(|(kind, mut items)| {
            let count = items.len();
            if matches!(kind, b'%' | b'|') {
                items.extend(items.clone());
            }
            if kind == b'|' {
                items.push(b":1\r\n".to_vec());
            }
            [format!("{}{count}\r\n", char::from(kind)).into_bytes(), items.concat()].concat()
        })
    })
}

fn noise() -> impl Strategy<Value = Vec<u8>> {
    let pieces = [
        "*", "$", "1", "2", "0", "-", "\r\n", "\r", "\n", "a", " ", "\"", "'", "\\", "%", "*1\r\n",
        "$1\r\n",
    ];
    vec(prop::sample::select(pieces.to_vec()), 0..40)
        .prop_map(|pieces| pieces.concat().into_bytes())
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn any_split_gives_the_requests_that_were_sent(
        sent in vec(vec(vec(any::<u8>(), 0..1200), 1..5), 0..5),
        step in 1..2000_usize,
    ) {
        let sent: Vec<Bytes> = sent.into_iter().map(encode::words).collect();
        prop_assert_eq!(requests(&sent.concat(), step, LIMITS), (sent, None));
    }

    #[test]
    fn any_split_gives_the_replies_that_were_sent(sent in vec(reply(), 0..5), step in 1..2000_usize) {
        prop_assert_eq!(replies(&sent.concat(), step), (sent, true));
    }

    #[test]
    fn any_split_of_noise_gives_the_same_verdict(input in noise(), step in 1..8_usize) {
        prop_assert_eq!(requests(&input, step, LIMITS), requests(&input, usize::MAX, LIMITS));
        prop_assert_eq!(replies(&input, step), replies(&input, usize::MAX));
    }
}

/// Each request that the skimmer takes, as the parser must read it too.
fn assert_skims_as_parsed(input: &[u8]) -> usize {
    let lowest = RequestLimits { max_argument: 1024, ..LIMITS };
    let (mut parser, mut buffer) = (RequestParser::default(), BytesMut::from(input));
    let (mut skimmer, mut count) = (Skimmer::new(input), 0);
    while let Some(skimmed) = skimmer.advance() {
        assert!(parser.is_between_requests());
        assert_eq!(parser.parse(&mut buffer, lowest), Ok(true));
        let parsed = parser.request(&buffer);
        assert_eq!(skimmed.raw(), parsed.raw());
        assert!(skimmed.args(0).eq(parsed.args(0)));
        assert_eq!(skimmer.arguments(), (parsed.arg(1), parsed.identity(1..parsed.count())));
        parser.skip(&mut buffer);
        assert_eq!(skimmer.remaining(), buffer.len());
        count += 1;
    }
    count
}

proptest! {
    #![proptest_config(seeded(2048))]

    #[test]
    fn the_skimmer_takes_ordinary_requests_and_only_what_the_parser_would(
        sent in vec(vec(vec(any::<u8>(), 0..12), 2..5), 1..4),
        place in any::<prop::sample::Index>(),
        byte in prop::sample::select(b"*$01-+ \r\nx".to_vec()),
    ) {
        let input = sent.iter().map(encode::words).collect::<Vec<_>>().concat();
        prop_assert_eq!(assert_skims_as_parsed(&input), sent.len());
        let (before, after) = input.split_at(place.index(input.len()));
        prop_assert!(assert_skims_as_parsed(before) < sent.len());
        assert_skims_as_parsed(&[before, &[byte], after].concat());
        assert_skims_as_parsed(&[before, &[byte], &after[1..]].concat());
    }
}

#[test]
fn the_skimmer_leaves_long_requests_to_the_parser() {
    let set = |length| encode::words(["SET", "k", &"x".repeat(length)]);
    assert_eq!(assert_skims_as_parsed(&[set(999), set(1025)].concat()), 1);
    assert_eq!(assert_skims_as_parsed(&encode::words(["DEL"; 17])), 0);
}

#[test]
fn pushes_inside_a_reply_are_lifted_out_however_the_bytes_arrive() {
    let push = |key: &str| format!(">2\r\n$10\r\ninvalidate\r\n*1\r\n$1\r\n{key}\r\n");
    let [a, b, c, d] = ["a", "b", "c", "d"].map(push);
    let input = format!("{a}*2\r\n{b}$1\r\n>\r\n*2\r\n+>\r\n{c}{d}_\r\n{a}:1\r\n");
    let expected = [&a, &b, &c, &d, "*2\r\n$1\r\n>\r\n*2\r\n+>\r\n_\r\n", &a, ":1\r\n"];
    for step in 1..=input.len() {
        let (mut scanner, mut buffer, mut found) = (PushLifter::default(), vec![], vec![]);
        for chunk in input.as_bytes().chunks(step) {
            buffer.extend_from_slice(chunk);
            while let Some(length) = scanner.scan(&mut buffer).unwrap() {
                found.push(String::from_utf8(buffer.drain(..length).collect()).unwrap());
            }
        }
        assert_eq!(found, expected, "{step} bytes at a time");
    }
}

#[test]
fn a_reply_is_rearranged_once_however_many_pushes_it_holds() {
    let (push, item) = (">1\r\n+push\r\n", "+item\r\n");
    let input = format!("*1000\r\n{}", format!("{push}{item}").repeat(1000)).into_bytes();
    let (mut scanner, mut buffer) = (PushLifter::default(), input.clone());
    assert_eq!(scanner.scan(&mut buffer[..input.len() - 1]), Ok(None));
    assert!(buffer == input, "an unfinished reply was changed");
    assert_eq!(scanner.scan(&mut buffer), Ok(Some(push.len())));
    assert!(buffer == format!("{}*1000\r\n{}", push.repeat(1000), item.repeat(1000)).as_bytes());
}

#[test]
fn inline_and_irregular_requests_come_out_canonical() {
    let input = b"\r\n*0\r\n*-1\r\nset 'a b' \"\\x41\\n\"\nPING\r\n*1\r\n$4\r\nPINGxx";
    let expected = vec![encode::words(["set", "a b", "A\n"]), encode::PING, encode::PING];
    assert_eq!(requests(input, 1, LIMITS), (expected, None));
}

#[test]
fn a_malformed_request_names_its_fault() {
    let stranger = RequestLimits { authenticated: false, ..LIMITS };
    let long = vec![b'1'; 70_000];
    for (input, limits, error) in [
        (b"*x\r\n".to_vec(), LIMITS, ProtocolError::BadCount),
        (b"*01\r\n".to_vec(), LIMITS, ProtocolError::BadCount),
        (b"*1\r\n:1\r\n".to_vec(), LIMITS, ProtocolError::NotBulk(b':')),
        (b"*1\r\n$-1\r\n".to_vec(), LIMITS, ProtocolError::BadLength),
        (b"*1\r\n$2000000\r\n".to_vec(), LIMITS, ProtocolError::BadLength),
        (b"get \"a\"b\n".to_vec(), LIMITS, ProtocolError::UnbalancedQuotes),
        (b"*11\r\n".to_vec(), stranger, ProtocolError::CountBeforeAuth),
        (b"*1\r\n$16385\r\n".to_vec(), stranger, ProtocolError::LengthBeforeAuth),
        (long.clone(), LIMITS, ProtocolError::InlineTooLong),
        ([b"*", &long[..]].concat(), LIMITS, ProtocolError::CountTooLong),
        ([b"*1\r\n$", &long[..]].concat(), LIMITS, ProtocolError::LengthTooLong),
    ] {
        assert_eq!(requests(&input, 999, limits), (vec![], Some(error)));
    }
}

#[test]
fn a_reply_nested_a_million_deep_needs_no_stack() {
    let deep = [b"*1\r\n".repeat(1_000_000), b":1\r\n".to_vec()].concat();
    assert_eq!(ReplyScanner::default().scan(&deep), Ok(Some(deep.len())));
    assert_eq!(downgrade(&deep, Shape::Plain).as_deref(), Some(&deep[..]));
}

#[test]
fn a_downgrade_follows_the_commands_shape() {
    for (resp3, shape, resp2) in [
        ("%1\r\n$1\r\na\r\n_\r\n", Shape::Plain, "*2\r\n$1\r\na\r\n$-1\r\n"),
        ("*1\r\n_\r\n", Shape::NilArray, "*1\r\n*-1\r\n"),
        ("*1\r\n*2\r\n$1\r\na\r\n,1.5\r\n", Shape::Scored, "*2\r\n$1\r\na\r\n$3\r\n1.5\r\n"),
        ("*1\r\n$1\r\na\r\n", Shape::Scored, "*1\r\n$1\r\na\r\n"),
    ] {
        assert_eq!(downgrade(resp3.as_bytes(), shape).as_deref(), Some(resp2.as_bytes()));
    }
}
