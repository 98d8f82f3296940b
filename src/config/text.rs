//! Reads a small text file however its editor saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use secrecy::SecretString;

const MAX_FILE_SIZE: u64 = 4 << 20;

/// Reads a password from a file, without the line ending that editors and `echo` add.
pub(crate) fn read_secret(path: &Path) -> io::Result<SecretString> {
    let text = read(path)?;
    match text.trim_end_matches(['\r', '\n']) {
        "" => Err(invalid("the file is empty")),
        secret if is_damaged(secret) => Err(invalid("the file is neither UTF-8 nor UTF-16")),
        secret => Ok(secret.into()),
    }
}

/// Bytes that cannot be decoded become U+FFFD, so that they are harmless in a comment. Check
/// whatever is used with [`is_damaged`].
pub(super) fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(invalid("the file is larger than 4 MiB"));
    }
    Ok(decode(&bytes))
}

pub(super) fn is_damaged(text: &str) -> bool {
    text.contains(char::REPLACEMENT_CHARACTER)
}

fn decode(bytes: &[u8]) -> String {
    // Without a byte-order mark, UTF-16 shows by the zero half of its first, ASCII, character.
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{FEFF}').to_owned()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::from_utf16_lossy(&pairs.iter().copied().map(unit).collect::<Vec<_>>());
    if !odd.is_empty() {
        text.push(char::REPLACEMENT_CHARACTER);
    }
    text
}

fn invalid(why: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

#[cfg(test)]
mod tests {
    use secrecy::ExposeSecret;

    use super::*;

    fn secret(bytes: &[u8]) -> io::Result<String> {
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, bytes)?;
        Ok(read_secret(file.path())?.expose_secret().to_owned())
    }

    #[test]
    fn every_unicode_encoding_gives_the_same_text() {
        for mark in ["", "\u{FEFF}"] {
            let text = format!("{mark}clé = 1");
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes), "clé = 1");
            }
        }
    }

    #[test]
    fn a_secret_loses_its_line_ending_and_keeps_its_spaces() {
        assert_eq!(secret(b" two words \n").unwrap(), " two words ");
        assert_eq!(secret(b"\xEF\xBB\xBFpw\r\n").unwrap(), "pw");
        assert_eq!(secret(b"\xFF\xFEp\0w\0\r\0\n\0").unwrap(), "pw");
    }

    #[test]
    fn an_empty_or_undecodable_secret_is_refused() {
        assert!(secret(b"\n").unwrap_err().to_string().contains("empty"));
        assert!(secret(b"caf\xE9").unwrap_err().to_string().contains("UTF-8"));
    }
}
