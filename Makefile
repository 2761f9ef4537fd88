# The test cluster's tools are installed into TOOLS, which may be a link to a shared folder.
export TOOLS ?= $(CURDIR)/.tools
export PATH := $(TOOLS)/bin:$(PATH)

.PHONY: help test lint unit
.NOTPARALLEL:

help: ## List the targets
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1\t/p' Makefile | expand -t 10

test: lint unit ## Lint, then run every test

lint: ## rustfmt and clippy
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings

unit: ## The tests that need no cluster
	cargo test --locked
