//! What Python writes in place of JSON: `str` of a dictionary or a list, and `NaN` from
//! `json.dump`.

use std::fmt::Write;

/// The same text as JSON, line for line. What is neither JSON nor Python stays wrong.
pub(in crate::table) fn to_json(text: &str) -> String {
    let (mut json, mut rest) = (String::with_capacity(text.len()), text);
    while let Some(first) = rest.chars().next() {
        if first == '\'' || first == '"' {
            rest = copy_string(&rest[1..], first, &mut json);
            continue;
        }
        let end = rest.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rest.len());
        let (word, after) = rest.split_at(end.max(first.len_utf8()));
        json.push_str(match word {
            "True" => "true",
            "False" => "false",
            "None" | "NaN" | "nan" => "null",
            // Python 2 marks its strings so.
            "u" if after.starts_with(['\'', '"']) => "",
            other => other,
        });
        rest = after;
    }
    json
}

/// Copies a string from after its opening `quote`, and returns what follows its closing one.
fn copy_string<'a>(text: &'a str, quote: char, json: &mut String) -> &'a str {
    json.push('"');
    let mut chars = text.chars();
    while let Some(c) = chars.next() {
        match c {
            _ if c == quote => {
                json.push('"');
                break;
            }
            '"' => json.push_str("\\\""),
            '\\' => match chars.next() {
                Some('\'') => json.push('\''),
                Some('x') => json.push_str("\\u00"),
                Some('U') => {
                    let digits: String = chars.by_ref().take(8).collect();
                    let code = u32::from_str_radix(&digits, 16).ok().and_then(char::from_u32);
                    for unit in code.unwrap_or('\u{fffd}').encode_utf16(&mut [0; 2]) {
                        // Writing to a `String` cannot fail.
                        let _ = write!(json, "\\u{unit:04x}");
                    }
                }
                other => json.extend(['\\'].into_iter().chain(other)),
            },
            _ => json.push(c),
        }
    }
    chars.as_str()
}
