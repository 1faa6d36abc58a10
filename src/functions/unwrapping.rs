//! Takes the text of a sketch out of what the tools that carried it have put around it.

use recon_core::sketch::text::opening;

/// Leaves out white space and a byte-order mark anywhere, a mail's quoting, and the frame that psql draws round a value.
pub fn bare(text: &[u8]) -> Vec<u8> {
    let mut joined = Vec::with_capacity(text.len());
    for line in text.split(|&byte| byte == b'\n' || byte == b'\r') {
        let line = trim(line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line));
        if is_rule(line) && opening(&joined).is_none() {
            // Whatever came before a rule was psql's title and column name.
            joined.clear();
        } else if !is_rule(line) && !is_footer(line) {
            // In expanded display a bar parts the column's name from the value.
            let value = line.iter().rposition(|&byte| byte == b'|').map_or(line, |bar| trim(&line[bar + 1..]));
            joined.extend(value.iter().filter(|byte| !byte.is_ascii_whitespace()));
        }
    }
    // Unaligned display has no rule under the column's name, but ends in a footer.
    if text.trim_ascii_end().rsplit(|&byte| byte == b'\n').next().is_some_and(is_footer) {
        joined.drain(..opening(&joined).unwrap_or(0));
    }
    joined
}

/// Takes off padding, quoting, borders, and the dots with which psql marks a wrapped line.
fn trim(line: &[u8]) -> &[u8] {
    let content = |byte: &u8| !(byte.is_ascii_whitespace() || b".|>".contains(byte));
    let start = line.iter().position(content).unwrap_or(line.len());
    &line[start..line.iter().rposition(content).map_or(start, |last| last + 1)]
}

fn is_rule(line: &[u8]) -> bool {
    let ruled = |byte: &u8| b"-+".contains(byte);
    (line.contains(&b'-') && line.iter().all(ruled)) || line.starts_with(b"-[ ") || line.starts_with(b"+-[ ")
}

/// "(1 row)", in any language.
fn is_footer(line: &[u8]) -> bool {
    line.starts_with(b"(1 ") && line.ends_with(b")")
}
