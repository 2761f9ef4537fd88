//! The pull-request workflow's own steps, run in a Git repository.

use std::fs;
use std::path::Path;
use std::process::Command;

use remit_e2e::{repo_path, run, tools_path};
use tempfile::TempDir;

use super::{items, objects, read};

const WORKFLOW: &str = "config/ci/pull-request.yaml";

fn shell(folder: &Path, script: &str) -> Command {
    let mut bash = Command::new("bash");
    bash.args(["-e", "-o", "pipefail", "-c", script]).current_dir(folder);
    bash.envs([("GIT_CONFIG_GLOBAL", "/dev/null"), ("EMAIL", "ci@acme.example")]);
    bash.envs(["GIT_AUTHOR_NAME", "GIT_COMMITTER_NAME"].map(|name| (name, "ci")));
    bash
}

/// The step that fails on the last commit, if any, and all that the steps said.
fn review(repository: &Path, labelled: bool) -> (Option<String>, String) {
    let (workflow, runner) = (objects(&read(WORKFLOW)).remove(0), TempDir::new().unwrap());
    let (summary, mut said) = (runner.path().join("summary"), String::new());
    let steps = items(&workflow["jobs"]["review"]["steps"]);
    let failed = steps.filter_map(|step| step["id"].as_str().zip(step["run"].as_str())).find(
        |(_, script)| {
            let ran = run(shell(repository, script)
                .env("RUNNER_TEMP", runner.path())
                .env("GITHUB_STEP_SUMMARY", &summary)
                .env("ACCEPTED", labelled.to_string()));
            said += &(ran.stdout.clone() + &ran.stderr);
            !ran.succeeded()
        },
    );
    let summary = fs::read_to_string(summary).unwrap_or_default();
    (failed.map(|(id, _)| id.to_owned()), format!("{said}summary:\n{summary}"))
}

#[test]
fn a_pull_request_fails_at_the_step_that_its_fault_belongs_to() {
    run(Command::new(tools_path("platform/bin/actionlint"))
        .args([WORKFLOW, "config/ci/build.yaml"].map(repo_path)))
    .success();
    let repository = TempDir::new().unwrap();
    let sh = |script: &str| {
        run(shell(repository.path(), script).env("CONFIG", repo_path("config"))).success()
    };
    sh("git init -q; git commit -q --allow-empty -m start; mkdir manifests
        cp -r \"$CONFIG\"/samples/{platform,agents} manifests; cp -r \"$CONFIG\"/ci/tests .
        git add .; git commit -qm first; git tag first");
    let (failed, said) = review(repository.path(), true);
    assert!(
        failed.is_none()
            && said.split_once("summary:").unwrap().1.contains("\n    insights/researcher"),
        "{said}"
    );

    for (edit, labelled, fails, says) in [
        ("s/perDay: 40/perDay: 30/", false, None, "40 -> 30"),
        ("s/perDay: 40/perDay: 50/", false, Some("diff"), "add the label widens-mandate"),
        ("s/perDay: 40/perDay: 50/", true, None, "40 -> 50"),
        ("s/perDay: 40/perDay: 400/", true, Some("check"), "manifests/agents/insights.yaml:"),
        ("s/action: Ask/action: Allow/", true, Some("test"), "create_issue"),
    ] {
        sh(&format!(
            "git reset -q --hard first; sed -i '{edit}' manifests/agents/*; git commit -qam change"
        ));
        let (failed, said) = review(repository.path(), labelled);
        assert!(
            failed.as_deref() == fails && said.contains(says),
            "{edit} failed {failed:?}: {said}"
        );
    }
}
