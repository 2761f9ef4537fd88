//! The plugin's place in a node's network configuration, which belongs to the cluster's own CNI.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde_json::{Value, json};

use super::PLUGIN;

/// The capability by which a runtime hands a plugin the pod's annotations.
pub(super) const ANNOTATIONS: &str = "io.kubernetes.cri.pod-annotations";
const LIST: &str = "conflist";
const MAX_FILE: u64 = 1 << 20;

/// Puts the plugin at the end of the chain that the runtime uses. Returns the file if it was not there.
pub(super) fn join(folder: &Path, bin: &Path) -> anyhow::Result<Option<PathBuf>> {
    let files = configurations(folder)?;
    let first = files.first().with_context(|| {
        format!("{} holds no network configuration; is cni.confDir right?", folder.display())
    })?;
    anyhow::ensure!(
        is_list(first),
        "{} is a single plugin, and another can follow only in a .{LIST}",
        first.display()
    );
    let own = json!({"type": PLUGIN, "capabilities": {ANNOTATIONS: true}});
    Ok(rewrite(first, Some(own), |plugins| starts_in(bin, plugins))?.then(|| first.clone()))
}

/// A chain that names a plugin which the runtime cannot find stops every new pod of the node. The only sign that it
/// looks in `bin` is that the chain's first plugin is there.
fn starts_in(bin: &Path, plugins: &[Value]) -> anyhow::Result<()> {
    let name = plugins.first().and_then(|plugin| plugin["type"].as_str());
    let name = name.context("its first plugin has no type")?;
    // A link may lead to a folder that is not mounted here.
    anyhow::ensure!(
        bin.join(name).symlink_metadata().is_ok(),
        "its plugin {name} is not in {}; is cni.binDir right?",
        bin.display()
    );
    Ok(())
}

/// Takes the plugin out of every chain, since the one that comes first may have changed.
pub(super) fn leave(folder: &Path) -> anyhow::Result<()> {
    let names_plugin = |path: &PathBuf| read(path).is_ok_and(|text| text.contains(PLUGIN));
    let mut joined =
        configurations(folder)?.into_iter().filter(|path| is_list(path) && names_plugin(path));
    joined.try_for_each(|path| rewrite(&path, None, |_| Ok(())).map(drop))
}

/// In the order in which a runtime considers them.
fn configurations(folder: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let entries =
        fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let is_one = |path: &PathBuf| {
        path.extension().is_some_and(|end| [LIST, "conf", "json"].iter().any(|known| end == *known))
            && !path.is_dir()
    };
    let mut files: Vec<_> = entries.flatten().map(|entry| entry.path()).filter(is_one).collect();
    files.sort();
    Ok(files)
}

fn is_list(path: &Path) -> bool {
    path.extension().is_some_and(|end| end == LIST)
}

fn read(path: &Path) -> anyhow::Result<String> {
    let mut text = String::new();
    fs::File::open(path)?.take(MAX_FILE + 1).read_to_string(&mut text)?;
    anyhow::ensure!(text.len() as u64 <= MAX_FILE, "it is larger than 1 MiB");
    Ok(text)
}

/// Makes `own` the plugin's only entry, and says whether the file changed. One that is there keeps its place, so
/// that two plugins which both want to be last do not fight.
fn rewrite(
    path: &Path,
    own: Option<Value>,
    may_change: impl Fn(&[Value]) -> anyhow::Result<()>,
) -> anyhow::Result<bool> {
    let attempt = || {
        let before = read(path)?;
        let mut config: Value = serde_json::from_str(&before)?;
        let plugins = config.get_mut("plugins").and_then(Value::as_array_mut);
        let plugins = plugins.filter(|all| !all.is_empty()).context("it lists no plugins")?;
        let is_own = |plugin: &Value| plugin.get("type").is_some_and(|name| name == PLUGIN);
        if plugins.iter().filter(|plugin| is_own(plugin)).eq(&own) {
            return Ok(false);
        }
        may_change(plugins)?;
        plugins.retain(|plugin| !is_own(plugin));
        plugins.extend(own);
        // The runtime watches the folder, and must never read half a file.
        let new = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
        fs::write(&new, format!("{config:#}\n"))?;
        new.as_file().set_permissions(fs::metadata(path)?.permissions())?;
        new.as_file().sync_all()?;
        anyhow::ensure!(read(path)? == before, "its owner changed it meanwhile");
        new.persist(path)?;
        anyhow::Ok(true)
    };
    attempt().with_context(|| format!("cannot edit {}", path.display()))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    const CHAIN: &str =
        r#"{"name": "pods", "plugins": [{"type": "bridge", "mtu": 1450}, {"type": "portmap"}]}"#;

    /// Joins on a node whose only program is a link named `bridge`.
    fn join(folder: &Path) -> anyhow::Result<Option<PathBuf>> {
        let bin = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink("elsewhere", bin.path().join("bridge")).unwrap();
        super::join(folder, bin.path())
    }

    fn parsed(path: &Path) -> Value {
        serde_json::from_str(&read(path).unwrap()).unwrap()
    }

    #[test]
    fn it_joins_the_first_chain_once_and_leaves_every_chain_as_it_found_it() {
        let folder = tempfile::tempdir().unwrap();
        let [earlier, first, later] = ["05-new.conflist", "10-pods.conflist", "20-spare.conflist"]
            .map(|name| folder.path().join(name));
        fs::write(folder.path().join("00-kubeconfig"), "not a network").unwrap();
        fs::write(&later, CHAIN).unwrap();
        fs::write(&first, CHAIN).unwrap();
        fs::set_permissions(&first, fs::Permissions::from_mode(0o640)).unwrap();
        assert_eq!(join(folder.path()).unwrap().as_ref(), Some(&first));
        assert_eq!(join(folder.path()).unwrap(), None);
        assert_eq!(parsed(&first)["plugins"][2]["type"], PLUGIN);

        fs::write(&earlier, CHAIN).unwrap();
        assert_eq!(join(folder.path()).unwrap().as_ref(), Some(&earlier));
        leave(folder.path()).unwrap();
        assert_eq!([parsed(&earlier), parsed(&first)], [parsed(&later), parsed(&later)]);
        assert_eq!(read(&later).unwrap(), CHAIN);
        assert_eq!(fs::metadata(&first).unwrap().permissions().mode() & 0o777, 0o640);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 4);
    }

    #[test]
    fn what_it_cannot_join_is_left_untouched_and_named() {
        let huge = CHAIN.to_owned() + &" ".repeat(MAX_FILE as usize);
        for (name, text, says) in [
            ("notes.txt", "", "no network configuration"),
            ("00-multus.conf", r#"{"type": "multus"}"#, "00-multus.conf is a single plugin"),
            ("10-half.conflist", r#"{"plugins": ["#, "10-half.conflist: EOF"),
            ("10-empty.conflist", r#"{"plugins": []}"#, "lists no plugins"),
            ("10-list.conflist", "[]", "lists no plugins"),
            ("10-calico.conflist", &CHAIN.replace("bridge", "calico"), "is cni.binDir right?"),
            ("10-odd.conflist", r#"{"plugins": [7]}"#, "has no type"),
            ("10-huge.conflist", &huge, "larger than 1 MiB"),
        ] {
            let folder = tempfile::tempdir().unwrap();
            fs::write(folder.path().join(name), text).unwrap();
            let error = format!("{:#}", join(folder.path()).unwrap_err());
            assert!(error.contains(says), "{error}");
            leave(folder.path()).unwrap();
            assert_eq!(fs::read_to_string(folder.path().join(name)).unwrap(), text);
        }
    }
}
