//! Turns the fuzzer's bytes into a stream and the ways in which it may arrive.

/// Just under the longest line that a request may have.
const PADDING: usize = 64 * 1024 - 8;

pub struct Input {
    /// For the target's own use.
    pub flags: u8,
    pub stream: Vec<u8>,
    sizes: [u8; 4],
}

impl Input {
    /// Five bytes of choices, and then the stream. Rarely, one of its bytes is repeated until a line
    /// is about as long as it may be: the fuzzer's own inputs are too short for that.
    pub fn new(data: &[u8]) -> Option<Self> {
        let (&[flags, a, b, c, d], stream) = data.split_first_chunk()?;
        let mut stream = stream.to_vec();
        // Unlike a flag, a checksum does not pass this slow case on to an input's descendants.
        let checksum = data.iter().fold(0_u8, |sum, &byte| sum.wrapping_add(byte));
        let at = usize::from(a);
        if let (7, Some(&byte)) = (checksum, stream.get(at)) {
            stream.splice(at..at, std::iter::repeat_n(byte, PADDING + usize::from(b % 16)));
        }
        Some(Self { flags, stream, sizes: [a, b, c, d] })
    }

    /// The stream in the smallest pieces that are quick to try, and in pieces of the fuzzer's choice.
    pub fn splits(&self) -> [Vec<&[u8]>; 2] {
        let unit = if self.stream.len() < PADDING { 1 } else { 257 };
        let mut rest = self.stream.as_slice();
        let chosen = self.sizes.iter().cycle().map_while(|&size| {
            let size = (usize::from(size) + unit).min(rest.len());
            rest.split_off(..size).filter(|piece| !piece.is_empty())
        });
        [self.stream.chunks(unit).collect(), chosen.collect()]
    }
}
