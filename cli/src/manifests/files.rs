//! Finds files and turns their bytes into text.

use anyhow::{Context, bail, ensure};
use std::{
    collections::HashSet,
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

const MAX_FILE: u64 = 64 << 20;
const EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];

/// Replaces each folder with the manifests beneath it. A file that is named twice is read once.
pub(super) fn expand(paths: &[PathBuf]) -> anyhow::Result<Vec<PathBuf>> {
    let (mut files, mut seen) = (Vec::new(), HashSet::new());
    for path in paths {
        let was_seen = seen.iter().any(|seen: &PathBuf| seen.starts_with(identity(path)));
        let before = files.len();
        visit(path, &mut files, &mut seen)?;
        ensure!(
            was_seen || files.len() > before,
            "{} holds no .yaml, .yml or .json file",
            path.display()
        );
    }
    Ok(files)
}

fn identity(path: &Path) -> PathBuf {
    fs::canonicalize(path).unwrap_or_else(|_| path.into())
}

fn visit(path: &Path, files: &mut Vec<PathBuf>, seen: &mut HashSet<PathBuf>) -> anyhow::Result<()> {
    // This also ends a loop of symbolic links.
    if !seen.insert(identity(path)) {
        return Ok(());
    }
    if path == Path::new("-") || !path.is_dir() {
        files.push(path.into());
        return Ok(());
    }
    let entries =
        fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut entries: Vec<PathBuf> =
        entries.with_context(|| format!("cannot read {}", path.display()))?;
    entries.sort();
    for entry in entries {
        let is_hidden =
            entry.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        let extension = entry.extension().unwrap_or_default();
        let is_manifest = EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known));
        if !is_hidden && (is_manifest || entry.is_dir()) {
            visit(&entry, files, seen)?;
        }
    }
    Ok(())
}

/// The name to show for a file or `-`, and its text with LF line ends.
pub(crate) fn read_text(path: &Path) -> anyhow::Result<(String, String)> {
    let mut bytes = Vec::new();
    let (name, read) = if path == Path::new("-") {
        ("<stdin>".into(), io::stdin().take(MAX_FILE + 1).read_to_end(&mut bytes))
    } else {
        let read =
            File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes));
        (path.display().to_string(), read)
    };
    let size = read.with_context(|| format!("cannot read {name}"))?;
    ensure!(size as u64 <= MAX_FILE, "{name} is larger than {} MiB; split it", MAX_FILE >> 20);
    let text = decode(&name, &bytes)?;
    Ok((name, text))
}

pub(super) fn decode(name: &str, bytes: &[u8]) -> anyhow::Result<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>());
        text.ok().filter(|_| rest.is_empty()).with_context(|| format!("{name} is damaged UTF-16"))
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            bail!("{name} is UTF-32; save it as UTF-8")
        }
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(String::from).map_err(|error| {
            let line =
                bytes.iter().take(error.valid_up_to()).filter(|&&byte| byte == b'\n').count() + 1;
            anyhow::anyhow!("{name}:{line}: not UTF-8 or UTF-16 text; save it as UTF-8")
        })?,
    };
    // Files that were joined together keep a byte order mark at the start of each.
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n");
    Ok(text.trim_start_matches('\u{feff}').into())
}
