//! One spelling for each value of the types that hold other values, and travel as text.
//!
//! The numbers in them are taken by value. Where the host orders their members by the bytes of its own encoding, they
//! are ordered again. The result is only ever compared, so it need not be a value of the type. Any bytes are accepted.

use std::borrow::Cow;
use std::ops::Range;

use crate::interrupt;
use crate::wire::put_bytes;

/// Begins a field that is not its value's text, as no text can.
pub const BINARY: u8 = 0;

/// The class of a field that only travels. No type has an empty name.
pub const UNCOMPARED: &str = "";

/// The canonical form of a field of the type with this name.
pub fn of<'a>(type_name: &str, text: &'a [u8]) -> Cow<'a, [u8]> {
    match type_name {
        UNCOMPARED => Cow::Borrowed(b"-"),
        "float4[]" if text.first() == Some(&BINARY) => binary_floats(text, |x| {
            Some(f32::from_le_bytes(x) + 0.0).filter(|x| !x.is_nan()).unwrap_or(f32::NAN).to_le_bytes()
        }),
        "float8[]" if text.first() == Some(&BINARY) => binary_floats(text, |x| {
            Some(f64::from_le_bytes(x) + 0.0).filter(|x| !x.is_nan()).unwrap_or(f64::NAN).to_le_bytes()
        }),
        "vector" | "vector[]" if text.first() == Some(&BINARY) => sent_floats::<4>(text, type_name.ends_with(']')),
        "halfvec" | "halfvec[]" if text.first() == Some(&BINARY) => sent_floats::<2>(text, type_name.ends_with(']')),
        "vector" | "vector[]" | "halfvec" | "halfvec[]" => respell_numbers(text, None, float),
        "number[]" | "numrange" | "numrange[]" | "nummultirange" => respell_numbers(text, None, decimal),
        "float4[]" | "float8[]" | "point" | "point[]" => respell_numbers(text, None, float),
        "jsonb" => json(text),
        "jsonb[]" => each_quoted(&respell_numbers(text, Some(b'"'), decimal), json).into(),
        "hstore" if !text.is_ascii() => sort_members(text, b'"', b',').into(),
        "tsvector" if !text.is_ascii() => sort_members(text, b'\'', b' ').into(),
        _ => text.into(),
    }
}

/// Decimal text without the zeros that end its fraction.
#[inline]
pub fn decimal(text: &[u8]) -> &[u8] {
    if !text.contains(&b'.') {
        return text;
    }
    let kept = text.iter().rposition(|&digit| digit != b'0').map_or(0, |last| last + 1);
    text[..kept].strip_suffix(b".").unwrap_or(&text[..kept])
}

fn binary_floats<const N: usize>(field: &[u8], respell: impl Fn([u8; N]) -> [u8; N]) -> Cow<'_, [u8]> {
    let numbers = field[1..].as_chunks().0;
    match numbers.iter().fold(true, |same, &x| same & (respell(x) == x)) {
        true => field.into(),
        false => [BINARY].into_iter().chain(numbers.iter().flat_map(|&x| respell(x))).collect(),
    }
}

/// pgvector's binary form holds no NaN, and nothing in it but -0 is a word with only its top bit set. In an array, that
/// is so after the three words of the header and the two of each dimension.
fn sent_floats<const N: usize>(field: &[u8], is_array: bool) -> Cow<'_, [u8]> {
    let dimensions = field.get(4).map_or(0, |&count| usize::from(count));
    let start = (1 + if is_array { 12 + 8 * dimensions } else { 0 }).min(field.len());
    let negative_zero: [u8; N] = std::array::from_fn(|at| if at == 0 { 0x80 } else { 0 });
    let mut field = Cow::from(field);
    if field[start..].as_chunks().0.contains(&negative_zero) {
        let words = field.to_mut()[start..].as_chunks_mut().0.iter_mut();
        words.filter(|word| **word == negative_zero).for_each(|word| word.fill(0));
    }
    field
}

fn float(text: &[u8]) -> &[u8] {
    if text == b"-0" { b"0" } else { text }
}

/// Cuts text into strings with their quotes, numbers, and single bytes of anything else.
fn tokens(text: &[u8], quote: Option<u8>) -> impl Iterator<Item = Range<usize>> {
    let is_numeric = |byte: u8| matches!(byte, b'0'..=b'9' | b'-' | b'.');
    let mut end = 0;
    std::iter::from_fn(move || {
        let (start, first) = (end, *text.get(end)?);
        end += 1;
        if Some(first) == quote {
            while text.get(end).is_some_and(|&byte| byte != first) {
                end += if text[end] == b'\\' { 2 } else { 1 };
            }
            end = (end + 1).min(text.len());
        } else if is_numeric(first) {
            end += text[end..].iter().take_while(|&&byte| is_numeric(byte)).count();
        }
        Some(start..end)
    })
}

/// Replaces each number that is not within `quote`s. `respell` may only shorten one.
fn respell_numbers(text: &[u8], quote: Option<u8>, respell: fn(&[u8]) -> &[u8]) -> Cow<'_, [u8]> {
    let (mut out, mut copied) = (Vec::new(), 0);
    for token in tokens(text, quote).filter(|token| token.len() > 1 && Some(text[token.start]) != quote) {
        let respelt = respell(&text[token.clone()]);
        if respelt.len() < token.len() {
            out.extend_from_slice(&text[copied..token.start]);
            out.extend_from_slice(respelt);
            copied = token.end;
        }
    }
    if copied == 0 {
        return text.into();
    }
    out.extend_from_slice(&text[copied..]);
    out.into()
}

fn json(text: &[u8]) -> Cow<'_, [u8]> {
    let text = respell_numbers(text, Some(b'"'), decimal);
    // ASCII keys are in the same order under every encoding.
    if text.is_ascii() {
        return text;
    }
    // For each open object or array, where each of its members begins in `out`.
    let (mut out, mut open) = (Vec::with_capacity(text.len()), Vec::<Vec<usize>>::new());
    for token in tokens(&text, Some(b'"')).map(|token| &text[token]) {
        match token {
            b" " => continue,
            b"," => open.last_mut().into_iter().for_each(|starts| starts.push(out.len() + 1)),
            b"{" | b"[" => open.push(vec![out.len() + 1]),
            b"]" => drop(open.pop()),
            b"}" => open.pop().into_iter().for_each(|starts| sort_in_place(&mut out, &starts)),
            _ => {}
        }
        out.extend_from_slice(token);
    }
    out.into()
}

/// Sorts the members that begin at `starts`, which have a comma between them and end where `out` does.
fn sort_in_place(out: &mut Vec<u8>, starts: &[usize]) {
    let ends = starts[1..].iter().map(|next| next - 1).chain([out.len()]);
    let mut members: Vec<&[u8]> = starts.iter().zip(ends).map(|(&start, end)| &out[start..end]).collect();
    if !members.is_sorted() {
        interrupt::check();
        members.sort_unstable();
        let sorted = members.join(&b',');
        out.truncate(starts[0]);
        out.extend(sorted);
    }
}

/// Sorts a flat list.
fn sort_members(text: &[u8], quote: u8, separator: u8) -> Vec<u8> {
    let ends = tokens(text, Some(quote)).map(|token| token.start).filter(|&at| text[at] == separator);
    let mut start = 0;
    let members = ends.chain([text.len()]).map(|end| text[std::mem::replace(&mut start, end + 1)..end].trim_ascii());
    let mut members: Vec<&[u8]> = members.collect();
    members.sort_unstable();
    members.join(&separator)
}

/// Puts each quoted element of an array in canonical form.
fn each_quoted(text: &[u8], canonical: fn(&[u8]) -> Cow<'_, [u8]>) -> Vec<u8> {
    let mut out = Vec::with_capacity(text.len());
    for token in tokens(text, Some(b'"')).map(|token| &text[token]) {
        let [b'"', escaped @ .., b'"'] = token else {
            out.extend_from_slice(token);
            continue;
        };
        let mut bytes = escaped.iter().copied();
        let element: Vec<u8> =
            std::iter::from_fn(|| bytes.next().and_then(|byte| if byte == b'\\' { bytes.next() } else { Some(byte) }))
                .collect();
        out.push(b'"');
        put_bytes(&mut out, &canonical(&element));
    }
    out
}

#[cfg(test)]
mod tests {
    use super::of;

    fn same(type_name: &str, a: &str, b: &str) -> bool {
        of(type_name, a.as_bytes()) == of(type_name, b.as_bytes())
    }

    #[test]
    fn spellings_of_one_value_are_the_same() {
        for (type_name, a, b) in [
            ("number[]", "{{1.0,20.50},{NULL,-0.10}}", "{{1,20.5},{NULL,-0.1}}"),
            ("numrange", "[1.0,2.500)", "[1,2.5)"),
            ("float8[]", "{-0,1.5e+20}", "{0,1.5e+20}"),
            ("vector[]", r#"{"[-0,-0.5]"}"#, r#"{"[0,-0.5]"}"#),
            ("jsonb", r#"{"boost": 1.0, "l": [10.00]}"#, r#"{"boost": 1, "l": [10]}"#),
            ("jsonb", r#"{"é": {"ü": 1, "zz": 2}, "ab": 3}"#, r#"{"ab": 3, "é": {"zz": 2, "ü": 1}}"#),
            ("jsonb[]", r#"{1.0,"{\"é\": 1.0, \"ab\": 2}"}"#, r#"{1,"{\"ab\": 2, \"é\": 1}"}"#),
            ("hstore", r#""é"=>"1, 2", "ab"=>NULL"#, r#""ab"=>NULL, "é"=>"1, 2""#),
            ("tsvector", "'€':1,2 'é'' x':3", "'é'' x':3 '€':1,2"),
        ] {
            assert!(same(type_name, a, b), "{a} and {b}");
        }
    }

    #[test]
    fn other_values_stay_apart() {
        for (type_name, a, b) in [
            ("number[]", "{10,100}", "{1,1}"),
            ("number[]", "{{1,2}}", "{1,2}"),
            ("float8[]", "{1.5e+20}", "{1.5e+2}"),
            ("float8[]", "{-0.5}", "{0.5}"),
            ("jsonb", r#"["1.0"]"#, r#"["1"]"#),
            ("jsonb", r#"["\"1.0"]"#, r#"["\"1"]"#),
            ("jsonb", r#"["é", 1]"#, r#"[1, "é"]"#),
            ("jsonb", r#"{"é": "a b"}"#, r#"{"é": "ab"}"#),
            ("jsonb", r#"{"é": [1, 2], "ü": 3}"#, r#"{"é": [2, 1], "ü": 3}"#),
            ("jsonb[]", r#"{"\"1.0\""}"#, r#"{"\"1\""}"#),
            ("hstore", r#""é"=>"1", "ü"=>"2""#, r#""é"=>"2", "ü"=>"1""#),
            ("text[]", "{1.0}", "{1}"),
        ] {
            assert!(!same(type_name, a, b), "{a} and {b}");
        }
    }

    #[test]
    fn any_bytes_have_a_form_that_is_no_longer_than_twice_their_own() {
        let (alphabet, mut stream) = ("{}[],\"'\\ .0-é\0".as_bytes(), crate::random::Stream::new(1, "test"));
        for _ in 0..20_000 {
            let text: Vec<u8> = (0..stream.below(12)).map(|_| alphabet[stream.below(alphabet.len())]).collect();
            for type_name in ["number[]", "float8[]", "jsonb", "jsonb[]", "hstore", "tsvector", "vector[]"] {
                assert!(of(type_name, &text).len() <= 2 * text.len());
            }
        }
    }
}
