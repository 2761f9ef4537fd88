//! Copies of this binary and of `nft` that run on any node, since they come with their loader and libraries.
//!
//! The plugin's file is one `#!` line, which has that loader run this binary. Replacing it is atomic.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Context;

use super::PLUGIN;

const LOADER: &str = "ld.so";
const PROXY: &str = "proxy";
const NFT: &str = "nft";
/// `build.rs` has the binary look here.
const LIBRARIES: &str = "remit-libraries";
/// The kernel reads no more of a `#!` line.
const MAX_FIRST_LINE: usize = 255;

/// Installs the plugin in `bin`, which must have the same path here as on the node. Earlier copies stay.
pub(super) fn install(bin: &Path) -> anyhow::Result<PathBuf> {
    let folder = tempfile::Builder::new().prefix(&folder_prefix()).tempdir_in(bin)?;
    let [loader, proxy] = [LOADER, PROXY].map(|name| folder.path().join(name));
    let line = format!("#!{} {}\n", loader.display(), proxy.display());
    anyhow::ensure!(
        line.len() <= MAX_FIRST_LINE && line.split_whitespace().count() == 2,
        "its path is too long, or has a space"
    );
    let search = std::env::var_os("PATH").unwrap_or_default();
    let nft = std::env::split_paths(&search).map(|dir| dir.join(NFT)).find(|path| path.is_file());
    fs::create_dir(folder.path().join(LIBRARIES))?;
    for (program, name) in
        [(std::env::current_exe()?, PROXY), (nft.context("nft is not on the PATH")?, NFT)]
    {
        let listed = Command::new(&program).env("LD_TRACE_LOADED_OBJECTS", "1").output()?;
        let needed = needed(&String::from_utf8_lossy(&listed.stdout));
        for (from, to) in needed.into_iter().chain([(program, name.into())]) {
            let to = folder.path().join(to);
            fs::copy(&from, &to).with_context(|| format!("cannot copy {}", from.display()))?;
            // Every pod of the node needs the plugin, also after a loss of power.
            fs::File::open(to)?.sync_all()?;
        }
    }
    let plugin = tempfile::Builder::new().prefix(&folder_prefix()).tempfile_in(bin)?;
    fs::write(&plugin, line)?;
    plugin.as_file().set_permissions(fs::Permissions::from_mode(0o755))?;
    plugin.as_file().sync_all()?;
    let plugin = plugin.into_temp_path();
    let tried = Command::new(&plugin).env(super::COMMAND_ENV, "VERSION").output()?;
    anyhow::ensure!(
        tried.status.success(),
        "the plugin does not run there: {}",
        String::from_utf8_lossy(&tried.stderr)
    );
    plugin.persist(bin.join(PLUGIN))?;
    Ok(folder.keep())
}

pub(super) fn is_installed(bin: &Path, copy: &Path) -> bool {
    bin.join(PLUGIN).is_file() && copy.is_dir()
}

/// Removes every copy but `kept`. Without one, the plugin's file goes too.
pub(super) fn remove(bin: &Path, kept: Option<&Path>) -> std::io::Result<()> {
    for entry in fs::read_dir(bin)? {
        let entry = entry?;
        let (name, path) = (entry.file_name(), entry.path());
        let is_copy = name.to_string_lossy().starts_with(&folder_prefix());
        if (is_copy && kept != Some(&path)) || (name == PLUGIN && kept.is_none()) {
            match fs::remove_dir_all(&path) {
                Err(error) if error.kind() == ErrorKind::NotADirectory => fs::remove_file(&path)?,
                removed => removed?,
            }
        }
    }
    Ok(())
}

/// The `nft` that was copied with the running plugin.
pub(super) fn own_nft() -> anyhow::Result<Command> {
    // What the kernel started is the loader.
    let own = std::env::current_exe()?;
    let mut nft = Command::new(own.with_file_name(LOADER));
    nft.arg("--library-path").arg(own.with_file_name(LIBRARIES)).arg(own.with_file_name(NFT));
    Ok(nft)
}

fn folder_prefix() -> String {
    format!(".{PLUGIN}-")
}

/// From the loader's list of what a program needs: each file, and where in a copy it goes.
fn needed(list: &str) -> Vec<(PathBuf, PathBuf)> {
    let place = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [name, "=>", path, _] if !name.starts_with('/') => {
            Some((path.into(), Path::new(LIBRARIES).join(name)))
        }
        [path, ..] if path.starts_with('/') => Some((path.into(), LOADER.into())),
        _ => None,
    };
    list.lines().filter_map(place).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removing_takes_only_what_is_the_plugins() {
        let bin = tempfile::tempdir().unwrap();
        let path = |name: &str| bin.path().join(name);
        for name in [".remit-cni-old", ".remit-cni-new"] {
            fs::create_dir(path(name)).unwrap();
        }
        for name in ["bridge", PLUGIN, ".remit-cni-half", ".remit-cni-old/nft"] {
            fs::write(path(name), "").unwrap();
        }
        let left = |kept: Option<&Path>| {
            remove(bin.path(), kept).unwrap();
            let mut names: Vec<_> =
                fs::read_dir(&bin).unwrap().map(|entry| entry.unwrap().file_name()).collect();
            names.sort();
            names
        };
        assert_eq!(left(Some(&path(".remit-cni-new"))), [".remit-cni-new", "bridge", PLUGIN]);
        assert_eq!(left(None), ["bridge"]);
    }
}
