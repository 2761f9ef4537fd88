//! Images in the cluster's registry, and real cosign to attest them.

use std::fs;
use std::process::Command;
use std::sync::LazyLock;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{BUSYBOX, REGISTRY, Ran, repo_path, run, tools_path, unique};

/// A pushed image. Each has a digest of its own, so no attestation or cached verdict carries over from another.
#[derive(Clone, Debug)]
pub struct Image {
    /// With the registry's host, as `workload.images` wants it.
    pub repository: String,
    pub tag: String,
    pub digest: String,
}

impl Image {
    /// busybox, which sleeps unless given a command.
    pub fn busybox(repository: &str) -> Self {
        Self::derive(BUSYBOX, repository, &[])
    }

    /// Python with the official MCP SDK, and the files of `e2e/programs` in `/programs`. It runs as user 1000.
    pub fn python(repository: &str) -> Self {
        static BASE: LazyLock<String> = LazyLock::new(push_python);
        Self::derive(
            &BASE,
            repository,
            &["--user=1000", "--env=PATH=/usr/local/bin", "--env=PYTHONUNBUFFERED=1"],
        )
    }

    /// Pushes `base`, changed by `crane mutate` flags such as `--user=15001`, to `repository` under a new tag.
    pub fn derive(base: &str, repository: &str, flags: &[&str]) -> Self {
        let (repository, tag) = (format!("{REGISTRY}/{repository}"), unique("build"));
        let pushed = crane(
            &[
                &[
                    "mutate",
                    base,
                    "--label",
                    &format!("build={tag}"),
                    "--tag",
                    &format!("{repository}:{tag}"),
                ],
                flags,
            ]
            .concat(),
        );
        let digest = pushed.trim().rsplit_once('@').expect("crane prints the digest").1.to_owned();
        Self { repository, tag, digest }
    }

    pub fn tagged(&self) -> String {
        format!("{}:{}", self.repository, self.tag)
    }

    pub fn pinned(&self) -> String {
        format!("{}@{}", self.repository, self.digest)
    }
}

fn crane(args: &[&str]) -> String {
    run(Command::new("crane").args(args)).success()
}

fn push_python() -> String {
    let (scratch, base) = (TempDir::new().unwrap(), format!("{REGISTRY}/python:base"));
    let programs = scratch.path().join("programs.tar");
    run(Command::new("tar")
        .args(["--mode=a+rX", "-cf"])
        .arg(&programs)
        .arg("-C")
        .arg(repo_path("e2e"))
        .arg("programs"))
    .success();
    let layers =
        [tools_path("python-layer.tar.gz"), programs].map(|path| path.display().to_string());
    crane(&["append", "--oci-empty-base", "-f", &layers[0], "-f", &layers[1], "-t", &base]);
    crane(&["mutate", &base, "--set-platform", "linux/amd64"]);
    base
}

/// A SLSA v1 predicate for a build of `https://github.com/acme/agents` at `refs/heads/main`.
pub fn provenance() -> Value {
    json!({
        "buildDefinition": {
            "buildType": "https://actions.github.io/buildtypes/workflow/v1",
            "externalParameters": {
                "workflow": {"repository": "https://github.com/acme/agents", "ref": "refs/heads/main", "path": "build.yml"},
            },
        },
        "runDetails": {"builder": {"id": "https://github.com/acme/pipelines/build.yml"}},
    })
}

/// A cosign key pair.
pub struct Signer {
    dir: TempDir,
}

impl Signer {
    pub fn generate() -> Self {
        let signer = Self { dir: TempDir::new().unwrap() };
        signer.cosign(&["generate-key-pair"]).success();
        signer
    }

    /// PEM. `{:?}` makes it a string that fits on one line of YAML.
    pub fn public_key(&self) -> String {
        fs::read_to_string(self.dir.path().join("cosign.pub")).unwrap()
    }

    /// The private key, whose password is empty.
    pub fn key_file(&self) -> std::path::PathBuf {
        self.dir.path().join("cosign.key")
    }

    /// Attests [`provenance`], as a Sigstore bundle.
    pub fn attest(&self, image: &Image) {
        self.attest_with(&image.pinned(), "slsaprovenance1", &provenance(), &[]);
    }

    pub fn attest_with(
        &self,
        reference: &str,
        predicate_type: &str,
        predicate: &Value,
        flags: &[&str],
    ) {
        let file = unique("predicate");
        fs::write(self.dir.path().join(&file), predicate.to_string()).unwrap();
        let offline =
            ["--key=cosign.key", "--use-signing-config=false", "--tlog-upload=false", "--yes"];
        let what = ["--type", predicate_type, "--predicate", &file, reference];
        self.cosign(&[&["attest"], offline.as_slice(), flags, &what].concat()).success();
    }

    /// Runs cosign in the folder that holds `cosign.key` and `cosign.pub`.
    pub fn cosign(&self, args: &[&str]) -> Ran {
        run(Command::new("cosign").args(args).env("COSIGN_PASSWORD", "").current_dir(&self.dir))
    }
}
