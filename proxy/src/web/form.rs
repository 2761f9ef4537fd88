//! Query strings and form bodies.

use std::collections::BTreeMap;

use remit_core::decision::Refusal;
use remit_core::dlp::Scan;
use serde_json::Value;
use url::form_urlencoded::{byte_serialize, parse};

const MAX_FIELDS: usize = 10_000;

/// The fields as a JSON object. A name that repeats has an array.
pub(crate) fn fields(form: &[u8]) -> Result<String, Refusal> {
    if form.iter().any(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace())
        || parse(form).nth(MAX_FIELDS).is_some()
    {
        return Err(Refusal::malformed(format_args!(
            "its form has control characters, or more than {MAX_FIELDS} fields"
        )));
    }
    let mut fields = BTreeMap::<_, Vec<Value>>::new();
    parse(form).for_each(|(name, value)| fields.entry(name).or_default().push(value.into()));
    let single = |mut values: Vec<Value>| {
        if values.len() == 1 { values.pop().unwrap_or_default() } else { values.into() }
    };
    Ok(fields
        .into_iter()
        .map(|(name, values)| (name.into_owned(), single(values)))
        .collect::<Value>()
        .to_string())
}

/// Scans the decoded fields, and writes again only those that change.
pub(crate) fn scan_fields(form: &[u8], scan: &mut Scan) -> Option<String> {
    let (mut written, mut changed) = (String::new(), false);
    for (index, field) in form.split(|&byte| byte == b'&').enumerate() {
        let (name, value) = parse(field).next().unwrap_or_default();
        written.push_str(if index == 0 { "" } else { "&" });
        match (scan.field("", &name), scan.field(&name, &value)) {
            (None, None) => written.push_str(&String::from_utf8_lossy(field)),
            (new_name, new_value) => {
                changed = true;
                written.extend(byte_serialize(new_name.as_deref().unwrap_or(&name).as_bytes()));
                written.push('=');
                written.extend(byte_serialize(new_value.as_deref().unwrap_or(&value).as_bytes()));
            }
        }
    }
    changed.then_some(written)
}
