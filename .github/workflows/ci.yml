name: ci

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  wheels:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: mamba-org/setup-micromamba@v2
      - run: tools/build_wheels.sh
      - uses: actions/upload-artifact@v4
        with:
          name: dist
          path: dist

  wheel-tests:
    needs: wheels
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        built: [on-linux, here]
        include:
          - {os: ubuntu-latest, tag: manylinux}
          - {os: windows-latest, tag: win_amd64}
          - {os: macos-latest, tag: macosx}
    runs-on: ${{ matrix.os }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - uses: actions/download-artifact@v4
        with:
          name: dist
          path: dist
      # Microsoft's compiler has no vector types, so every platform builds with clang.
      - if: matrix.built == 'here'
        run: CC=clang pip wheel --no-deps --wheel-dir chosen dist/*.tar.gz
      - if: matrix.built == 'on-linux'
        run: mkdir chosen && cp dist/*${{ matrix.tag }}*.whl chosen
      - run: pip install "$(ls chosen/*.whl)[test]"
      # Without the sources, the tests can only import the wheel.
      - run: rm -r rvs_fast && pytest -n auto --dist worksteal
