//! The server's glob syntax: `*`, `?`, `[a-z]`, `[^a]` and `\`. Keys are bytes, not paths or text.

/// Takes time in proportion to the product of the two lengths at worst, and no stack.
pub fn glob_matches(mut pattern: &[u8], mut key: &[u8]) -> bool {
    // Only the latest star ever needs to take more of the key.
    let mut star: Option<(&[u8], &[u8])> = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            pattern = rest;
            star = Some((pattern, key));
            continue;
        }
        let Some((&byte, tail)) = key.split_first() else { return pattern.is_empty() };
        (pattern, key) = match (match_one(pattern, byte), star) {
            (Some(rest), _) => (rest, tail),
            (None, Some((after_star, [_, unmatched @ ..]))) => {
                *star.insert((after_star, unmatched))
            }
            (None, _) => return false,
        };
    }
}

/// What is left of the pattern, if its first element matches the byte.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => {
            Some(in_class(class, byte)).filter(|found| !found.0).map(|found| found.1)
        }
        [b'[', class @ ..] => {
            Some(in_class(class, byte)).filter(|found| found.0).map(|found| found.1)
        }
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

fn in_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (low..=high).contains(&&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::glob_matches;

    #[test]
    fn patterns_match_as_they_do_for_keys() {
        for (pattern, key, expected) in [
            ("*", "", true),
            ("user:*:name", "user:1:2:name", true),
            ("user:*:name", "user:1:names", false),
            ("a?c", "abc", true),
            ("a?c", "ac", false),
            ("[a-c]x", "bx", true),
            ("[^a-c]x", "bx", false),
            ("a\\*", "a*", true),
            ("a\\*", "ab", false),
            ("a*a*a*a*a*a*a*a*a*b", "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa", false),
        ] {
            assert_eq!(
                glob_matches(pattern.as_bytes(), key.as_bytes()),
                expected,
                "{pattern} on {key}"
            );
        }
    }
}
