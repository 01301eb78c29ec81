# Builds a wheel on each platform, installs it and tests it. Nothing is published.
name: Wheels

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  wheel:
    name: ${{ matrix.name }}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: Linux x86-64, runner: ubuntu-24.04 }
          - { name: Linux Arm, runner: ubuntu-24.04-arm }
          - { name: macOS Arm, runner: macos-15 }
          - { name: Windows x86-64, runner: windows-2025 }
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - name: Test the Rust core, at every SIMD level that the CPU has
        run: cargo test --locked
      - name: Build the wheel
        env:
          FLAGS: ${{ runner.os == 'Linux' && '--zig --compatibility manylinux2014' || '' }}
        run: |
          python -m pip install "maturin[zig]>=1.9,<2"
          read -ra flags <<<"--release --locked --out dist $FLAGS"
          maturin build "${flags[@]}"
      - name: Install it
        run: |
          wheels=(dist/*.whl)
          python -m pip install "${wheels[0]}[dev]"
      - name: Test it
        run: |
          robust-ann demo
          python -m pytest -q @.ci/quick-tests
