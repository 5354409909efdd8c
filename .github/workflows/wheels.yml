# Builds and tests a wheel natively on each platform, and tests the cross-built ones there too.
# This workflow has never been run. docs/platforms.md says what has.
name: wheels

on:
  workflow_dispatch:
  push:
    tags: ["v*"]

permissions:
  contents: read

env:
  ORT_DISABLE_TELEMETRY: "1"

jobs:
  native:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, windows-2025, macos-15, macos-15-intel]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - run: python -m pip install "cibuildwheel==4.*"
      - run: python -m cibuildwheel --output-dir wheelhouse
      - uses: actions/upload-artifact@v4
        with:
          name: native-${{ matrix.os }}
          path: wheelhouse/*.whl

  cross-build:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - run: make wheels
      - uses: actions/upload-artifact@v4
        with:
          name: cross-built
          path: dist/*.whl

  test-cross-built:
    needs: cross-build
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-24.04, tag: manylinux*x86_64 }
          - { os: ubuntu-24.04-arm, tag: manylinux*aarch64 }
          - { os: windows-2025, tag: win_amd64 }
          - { os: macos-15, tag: macosx*arm64 }
          - { os: macos-15-intel, tag: macosx*x86_64 }
    runs-on: ${{ matrix.os }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.12"
      - uses: actions/download-artifact@v5
        with:
          name: cross-built
          path: dist
      - run: python -m pip install "$(echo dist/*${{ matrix.tag }}.whl)[wheel-test]"
      # So that the tests import the wheel.
      - run: rm -r onnxlut
      - run: python -m tools.ci.installed_tests
