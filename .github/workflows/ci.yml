name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  whole:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: |
          sudo apt-get update -qq
          sudo apt-get install -y -qq --no-install-recommends texlive-latex-base \
            texlive-latex-recommended r-base-core r-cran-mass r-cran-survival
      - run: .ci/run

  tests:
    name: ${{ matrix.os }}, Python ${{ matrix.python }}, ${{ matrix.versions }} versions
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: windows-latest, python: "3.12", versions: highest }
          - { os: macos-latest, python: "3.12", versions: highest }
          - { os: ubuntu-latest, python: "3.x", versions: highest }
          - { os: ubuntu-latest, python: "3.11", versions: lowest-direct }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - uses: r-lib/actions/setup-r@v2
      - run: python -m pip install uv
      - run: uv pip install --system --resolution ${{ matrix.versions }} --editable ".[test]"
      - run: pytest -n 2
