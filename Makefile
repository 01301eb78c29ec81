PYTHON ?= python3
BIN := .venv/bin
TARGETS ?= x86_64-unknown-linux-gnu aarch64-unknown-linux-gnu
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test lint bench dist check-wheel check-dist fuzz develop

$(BIN)/python:
	$(PYTHON) -m venv .venv

demo: $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	$(BIN)/robust-ann demo

develop: $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"

test: develop
	cargo test --locked --lib
	$(BIN)/pytest -q

lint: develop
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-cache
	cargo fmt --check
	cargo clippy --locked --all-targets --all-features -- -D warnings

# Needs the workloads: see benches/make_datasets.py.
bench: $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[bench]"
	$(BIN)/pytest -q benches $(ARGS)
	$(BIN)/python benches/large_build.py
	$(BIN)/python benches/plots.py

# Needs Rust's standard library for each of TARGETS, from `rustup target add`, or else micromamba.
dist: $(BIN)/python
	$(BIN)/pip install --quiet "maturin[zig]>=1.9,<2"
	rm -rf dist
	$(BIN)/maturin sdist --out dist
	.ci/build-wheels $(TARGETS)

check-wheel: dist
	bash .ci/check-install dist/*_x86_64.whl
	.ci/check-cpus

check-dist: check-wheel
	bash .ci/check-install dist/*.tar.gz
	bash .ci/check-install "git+file://$(CURDIR)"

# Needs nightly Rust and `cargo install cargo-fuzz`.
fuzz:
	mkdir -p fuzz/corpus/load
	cargo +nightly fuzz run load fuzz/corpus/load tests/fixtures/format? -- -max_total_time=300 -timeout=10
