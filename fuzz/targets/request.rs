//! However a client's bytes are split, they give the same requests and the same error, and what is
//! forwarded is exactly one command in the canonical encoding.

#![no_main]

use bytes::BytesMut;
use libfuzzer_sys::fuzz_target;
use nearside::internals::resp::{ProtocolError, Request, RequestLimits, RequestParser, Skimmer};
use nearside_fuzz::Input;

const NO_LIMITS: RequestLimits = RequestLimits { max_argument: usize::MAX, authenticated: true };

#[derive(Debug, Default, PartialEq)]
struct Parsed {
    /// Each request's arguments, and where it ends in the stream.
    requests: Vec<(Vec<Vec<u8>>, usize)>,
    error: Option<ProtocolError>,
}

fuzz_target!(|data: &[u8]| {
    let Some(input) = Input::new(data) else { return };
    let max_argument = if input.flags & 2 == 0 { 512 << 20 } else { usize::from(input.flags) };
    let limits = RequestLimits { max_argument, authenticated: input.flags & 1 == 0 };

    let whole = parse(&[&input.stream], limits);
    for pieces in input.splits() {
        assert_eq!(parse(&pieces, limits), whole, "a split changed the requests");
    }
    if let Some(error) = whole.error {
        let reply = error.reply();
        let text = reply.strip_suffix(b"\r\n").expect("the error ends its line");
        assert!(text.starts_with(b"-ERR Protocol error: "));
        assert!(!text.contains(&b'\r') && !text.contains(&b'\n'), "the error is not one line");
    }

    let mut skimmer = Skimmer::new(&input.stream);
    let skimmed: Vec<_> = std::iter::from_fn(|| {
        let arguments = arguments(skimmer.advance()?);
        Some((arguments, input.stream.len() - skimmer.remaining()))
    })
    .collect();
    let parsed = parse(&[&input.stream], NO_LIMITS);
    assert!(parsed.requests.starts_with(&skimmed), "the skimmer and the parser disagree");

    // Any arguments at all survive encoding and parsing.
    let arguments: Vec<_> = input.stream.split(|&byte| byte == b' ').map(<[u8]>::to_vec).collect();
    if arguments.len() < 2000 {
        let encoded = encode(&arguments);
        let expected = Parsed { requests: vec![(arguments, encoded.len())], error: None };
        assert_eq!(parse(&[&encoded], NO_LIMITS), expected);
    }
});

fn parse(pieces: &[&[u8]], limits: RequestLimits) -> Parsed {
    let (mut parser, mut buffer) = (RequestParser::default(), BytesMut::new());
    let mut parsed = Parsed::default();
    let mut received = 0;
    for piece in pieces {
        buffer.extend_from_slice(piece);
        received += piece.len();
        loop {
            let capacity = buffer.capacity();
            let outcome = parser.parse(&mut buffer, limits);
            assert!(buffer.capacity() <= capacity, "a declared length reserved memory");
            match outcome {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) => return Parsed { error: Some(error), ..parsed },
            }
            let arguments = arguments(parser.request(&buffer));
            // The three ways to remove a request take turns.
            match parsed.requests.len() % 3 {
                0 => assert_eq!(parser.take(&mut buffer), encode(&arguments)),
                1 => assert_eq!(self::arguments(parser.take_owned(&mut buffer).view()), arguments),
                _ => parser.skip(&mut buffer),
            }
            parsed.requests.push((arguments, received - buffer.len()));
        }
    }
    parsed
}

fn arguments(request: Request<'_>) -> Vec<Vec<u8>> {
    let arguments: Vec<_> = request.args(0).map(<[u8]>::to_vec).collect();
    assert!(!arguments.is_empty(), "the server sends no reply to an empty request");
    assert_eq!(request.raw(), encode(&arguments), "the forwarded bytes are not canonical");
    assert_eq!(request.encoded(1..arguments.len()), bulks(&arguments[1..]));
    arguments
}

fn encode(arguments: &[Vec<u8>]) -> Vec<u8> {
    [format!("*{}\r\n", arguments.len()).into_bytes(), bulks(arguments)].concat()
}

fn bulks(arguments: &[Vec<u8>]) -> Vec<u8> {
    let mut out = Vec::new();
    for argument in arguments {
        out.extend_from_slice(format!("${}\r\n", argument.len()).as_bytes());
        out.extend_from_slice(argument);
        out.extend_from_slice(b"\r\n");
    }
    out
}
