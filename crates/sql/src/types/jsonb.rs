//! The text that `jsonb` would print of a `json` value.
//!
//! The server's own cast raises an error for what `jsonb` cannot hold, which a parallel worker cannot catch, and what
//! it can hold depends on the database's encoding.

/// `numeric` has at most this many digits before its point, and after it.
const MOST_WHOLE_DIGITS: i64 = 131_072;
const MOST_FRACTION_DIGITS: i64 = 16_383;

/// A short exponent can stand for many digits. This bounds those of one document, as `jsonb` bounds its size.
const MOST_DIGITS: usize = 1 << 28;

/// The field of a `json` value that is compared as `jsonb`. One that `jsonb` cannot hold stays as it was written, and
/// so equals none that it can.
pub fn field(json: &[u8]) -> Vec<u8> {
    print(json).unwrap_or_else(|| json.to_vec())
}

/// An array or an object whose end is yet to come. An object's keys and values take turns.
struct Open {
    is_object: bool,
    items: Vec<Vec<u8>>,
}

/// `None` for `\u0000`, a lone surrogate, or a number past the range of `numeric`. It does not check the grammar.
pub fn print(json: &[u8]) -> Option<Vec<u8>> {
    let (mut open, mut rest, mut room) = (Vec::<Open>::new(), json, MOST_DIGITS);
    loop {
        let mut take = |len: usize| rest.split_off(..len);
        let value = match take(1)?[0] {
            b',' | b':' | b' ' | b'\t' | b'\n' | b'\r' => continue,
            bracket @ (b'[' | b'{') => {
                open.push(Open { is_object: bracket == b'{', items: Vec::new() });
                continue;
            }
            b']' | b'}' => open.pop()?.close(),
            b'"' => {
                let mut end = 0;
                while *rest.get(end)? != b'"' {
                    end += if rest[end] == b'\\' { 2 } else { 1 };
                }
                string([b"\"", rest.split_off(..=end)?].concat())?
            }
            first => {
                let len = rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
                let word = [&[first], rest.split_off(..len)?].concat();
                let word =
                    if first.is_ascii_alphabetic() { word } else { number(str::from_utf8(&word).ok()?)?.into_bytes() };
                room = room.checked_sub(word.len())?;
                word
            }
        };
        match open.last_mut() {
            Some(parent) => parent.items.push(value),
            None => return Some(value),
        }
    }
}

impl Open {
    fn close(self) -> Vec<u8> {
        recon_core::interrupt::check();
        if !self.is_object {
            return [b"[", &self.items.join(&b", "[..])[..], b"]"].concat();
        }
        // The shortest key comes first, and of equal keys the last holds.
        let order = |key: &Vec<u8>| {
            let key = serde_json::from_slice::<String>(key).map_or_else(|_| key.clone(), String::into_bytes);
            (key.len(), key)
        };
        let members =
            self.items.as_chunks().0.iter().map(|[key, value]| (order(key), [key, &b": "[..], value].concat()));
        let members: Vec<_> = members.collect::<std::collections::BTreeMap<_, _>>().into_values().collect();
        [b"{", &members.join(&b", "[..])[..], b"}"].concat()
    }
}

/// A string with its quotes, and no escape that it does not need.
fn string(quoted: Vec<u8>) -> Option<Vec<u8>> {
    if !quoted.contains(&b'\\') {
        return Some(quoted);
    }
    serde_json::to_vec(&serde_json::from_slice::<String>(&quoted).ok().filter(|text| !text.contains('\0'))?).ok()
}

/// A number as `numeric` prints it: with no exponent, and with the zeros that end its fraction.
fn number(text: &str) -> Option<String> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (sign, mantissa) = mantissa.strip_prefix('-').map_or(("", mantissa), |rest| ("-", rest));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let scale = fraction.len() as i64 - i64::from(exponent.parse::<i32>().ok()?);
    let digits = [whole, fraction].concat();
    let digits = digits.trim_start_matches('0');
    let (sign, scale) = if digits.is_empty() { ("", scale.max(0)) } else { (sign, scale) };
    if scale > MOST_FRACTION_DIGITS || digits.len() as i64 - scale > MOST_WHOLE_DIGITS {
        return None;
    }
    let zeros = |count: i64| "0".repeat(count.max(0) as usize);
    let mut printed = [&zeros(scale + 1 - digits.len() as i64), digits, &zeros(-scale)].concat();
    if scale > 0 {
        printed.insert(printed.len() - scale as usize, '.');
    }
    Some(format!("{sign}{printed}"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn any_bytes_have_a_field() {
        let alphabet = br#"{}[],:"\ .0-1eu"#;
        let mut stream = recon_core::random::Stream::new(1, "test");
        for _ in 0..50_000 {
            let text: Vec<u8> = (0..=stream.below(10)).map(|_| alphabet[stream.below(alphabet.len())]).collect();
            assert!(!super::field(&text).is_empty());
        }
    }
}
