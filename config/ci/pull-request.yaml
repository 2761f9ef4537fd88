# A GitHub Actions workflow for a repository with manifests/ and tests/. Put in your Remit image.
name: remit
on:
  pull_request:
    types: [opened, synchronize, reopened, labeled, unlabeled]
permissions: {contents: read}
jobs:
  review:
    runs-on: ubuntu-latest
    defaults: {run: {shell: bash}}
    steps:
      - uses: actions/checkout@v4
        # The pull request as merged, and its first parent, which is the branch that it goes into.
        with: {fetch-depth: 2, persist-credentials: false}
      - name: Install remit
        env: {IMAGE: "registry.acme.example/remit:0.1.0"}
        run: |
          docker cp "$(docker create "$IMAGE"):/usr/local/bin/remit" "$RUNNER_TEMP/"
          echo "$RUNNER_TEMP" >>"$GITHUB_PATH"
      - id: check
        name: Admission would take these
        run: remit check manifests
      - id: test
        name: Calls get the verdicts that we expect
        run: remit test manifests tests
      - id: diff
        name: No agent gains anything unnoticed
        env: {ACCEPTED: "${{ contains(github.event.pull_request.labels.*.name, 'widens-mandate') }}"}
        run: |
          before=$RUNNER_TEMP/before
          git worktree add --quiet --detach "$before" HEAD^
          # The first pull request has nothing to be compared with.
          mkdir -p "$before/manifests" && touch "$before/manifests/none.yaml"
          status=0
          remit diff "$before/manifests" manifests | sed 's/^/    /' | tee -a "$GITHUB_STEP_SUMMARY" || status=$?
          if [[ $status == 1 && $ACCEPTED == true ]]; then exit 0; fi
          if [[ $status == 1 ]]; then echo "::error::An agent gains something. If that is meant, add the label widens-mandate."; fi
          exit "$status"
