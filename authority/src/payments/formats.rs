//! The files that sanctions lists come in. One that is not what it should be is refused whole.

use std::borrow::Cow;

use anyhow::{Context, ensure};
use remit_core::payment::Listed;

/// About five times OFAC's, with its aliases.
const MAX_NAMES: usize = 200_000;
const MAX_NAME_BYTES: usize = 1024;
/// OFAC's word for an empty field.
const NULL: &str = "-0-";
/// How the remarks of sdn.csv introduce an alias: also, formerly and now known as.
const KNOWN_AS: [&str; 3] = ["a.k.a. '", "f.k.a. '", "n.k.a. '"];

/// OFAC's sdn.csv and alt.csv. Neither has a heading, and each row begins with the party's number.
pub(super) fn ofac(sdn: &[u8], alt: Option<&[u8]>) -> anyhow::Result<Vec<Listed>> {
    let mut names = Vec::new();
    for (entry, row) in rows(sdn, 12).context("it is not OFAC's sdn.csv")? {
        let remarks = row.get(11).unwrap_or_default().split(';');
        let aliases = remarks.filter_map(|remark| {
            let (_, quoted) = KNOWN_AS.iter().find_map(|lead| remark.split_once(lead))?;
            // OFAC cuts long remarks short, perhaps before the closing quote.
            quoted.rsplit_once('\'').map(|(alias, _)| alias)
        });
        names.extend(row.get(1).into_iter().chain(aliases).map(|name| (entry, name.to_owned())));
    }
    // Aliases alone would make a list that has lost its entries look usable.
    if let Some(alt) = alt.filter(|_| !names.is_empty()) {
        let aliases = rows(alt, 5).context("alt.csv is not OFAC's")?;
        ensure!(!aliases.is_empty(), "alt.csv is empty");
        names.extend(aliases.iter().filter_map(|(entry, row)| Some((*entry, row.get(3)?.into()))));
    }
    checked(names.into_iter().filter(|(_, name)| name != NULL))
}

/// A name on each line. Blank lines and those that begin with `#` are passed over.
pub(super) fn plain(file: &[u8]) -> anyhow::Result<Vec<Listed>> {
    let text = text(file)?.replace("\r\n", "\n");
    ensure!(
        !text.trim_start().starts_with(['<', '{']),
        "it is a page or JSON, and not a name on each line"
    );
    let lines = (1..).zip(text.split(['\n', '\r']).map(str::trim));
    let names = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    checked(names.map(|(line, name)| (line, name.to_owned())))
}

fn checked(names: impl Iterator<Item = (u32, String)>) -> anyhow::Result<Vec<Listed>> {
    let names = names.enumerate().map(|(count, (entry, name))| {
        ensure!(count < MAX_NAMES, "it has more than {MAX_NAMES} names");
        ensure!(name.len() <= MAX_NAME_BYTES, "entry {entry} is over {MAX_NAME_BYTES} bytes long");
        Ok(Listed { entry, name })
    });
    names.collect()
}

fn rows(file: &[u8], fields: usize) -> anyhow::Result<Vec<(u32, csv::StringRecord)>> {
    let text = text(file)?;
    // The files end with the character that ended a file under DOS.
    let text = text.trim_end_matches(|it: char| it == '\u{1a}' || it.is_whitespace());
    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).flexible(true).trim(csv::Trim::All);
    let records = reader.from_reader(text.as_bytes()).into_records().take(MAX_NAMES + 1);
    let rows = (1..).zip(records).map(|(number, row): (u32, _)| {
        let row = row?;
        let entry = row.get(0).and_then(|entry| entry.parse().ok()).filter(|_| row.len() >= fields);
        let wrong = || format!("row {number} is not {fields} fields that begin with a number");
        Ok((entry.with_context(wrong)?, row))
    });
    rows.collect()
}

/// UTF-8, or else Latin-1.
fn text(file: &[u8]) -> anyhow::Result<Cow<'_, str>> {
    ensure!(!file.contains(&0), "it is UTF-16 or no text at all; serve it as UTF-8");
    Ok(match str::from_utf8(file) {
        Ok(text) => text.trim_start_matches('\u{feff}').into(),
        Err(_) => file.iter().copied().map(char::from).collect::<String>().into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outline(names: anyhow::Result<Vec<Listed>>) -> String {
        let name = |Listed { entry, name }| format!("{entry} {name}");
        names.map_or_else(
            |error| format!("{error:#}"),
            |names| names.into_iter().map(name).collect::<Vec<_>>().join("|"),
        )
    }

    #[test]
    fn ofacs_files_are_read_with_the_aliases_of_both() {
        let nulls = "-0- ,".repeat(7);
        let sdn = format!(
            "36,\"KESTRAVIA CO., LTD.\",-0- ,\"CUBA\",{nulls}-0- \r\n\
             7,\"TARN, Ivo\",\"individual\",\"SDGT\",{nulls}\"DOB 1970; a.k.a. 'O'TARN'; f.k.a. 'THE \"\"FOX\"\"'.\"\r\n\u{1a}\r\n"
        );
        let alt = b"36,12,\"aka\",\"KESTR\xc9\",-0- \r\n\x1a";
        let expected = "36 KESTRAVIA CO., LTD.|7 TARN, Ivo|7 O'TARN|7 THE \"FOX\"|36 KESTRÉ";
        assert_eq!(outline(ofac(sdn.as_bytes(), Some(alt))), expected);
        assert_eq!(outline(ofac(b"\x1a", Some(alt))), "");
        assert_eq!(outline(ofac(sdn.as_bytes(), Some(b""))), "alt.csv is empty");
        for (file, row) in [(&sdn.as_bytes()[..100], 2), (b"<html>Down for upkeep", 1), (alt, 1)] {
            let expected = format!(
                "it is not OFAC's sdn.csv: row {row} is not 12 fields that begin with a number"
            );
            assert_eq!(outline(ofac(file, None)), expected);
        }
    }

    #[test]
    fn a_plain_list_is_its_lines() {
        for (file, expected) in [
            (
                &b"\xef\xbb\xbf# ours\r\n\r\n Tarn, Ivo \r\nJos\xc3\xa9\rZed"[..],
                "3 Tarn, Ivo|4 José|5 Zed",
            ),
            (b"<!doctype html>", "it is a page or JSON, and not a name on each line"),
            (b"\xff\xfeA\0", "it is UTF-16 or no text at all; serve it as UTF-8"),
            (&[b'a'; 1025], "entry 1 is over 1024 bytes long"),
        ] {
            assert_eq!(outline(plain(file)), expected);
        }
    }
}
