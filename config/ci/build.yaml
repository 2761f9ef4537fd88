# A GitHub Actions workflow that builds an agent's image and attests it without a key, as the samples' signer expects.
name: build
on:
  push: {branches: [main]}
permissions: {contents: read, packages: write, id-token: write, attestations: write}
env: {IMAGE: ghcr.io/acme/triage}
jobs:
  build:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - uses: docker/login-action@v3
        with: {registry: ghcr.io, username: "${{ github.actor }}", password: "${{ github.token }}"}
      - id: push
        uses: docker/build-push-action@v6
        with: {context: ., push: true, tags: "${{ env.IMAGE }}:${{ github.sha }}"}
      - uses: actions/attest-build-provenance@v3
        with:
          subject-name: ${{ env.IMAGE }}
          subject-digest: ${{ steps.push.outputs.digest }}
          # Admission looks for the evidence beside the image.
          push-to-registry: true
