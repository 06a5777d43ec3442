# Builds all wheels on Linux, and tests each on its own system. It publishes nothing.
name: release

on:
  workflow_dispatch:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make wheels
      - uses: actions/upload-artifact@v4
        with:
          name: dist
          path: dist/

  test:
    needs: build
    strategy:
      fail-fast: false
      matrix:
        system:
          - {runner: ubuntu-latest, tag: manylinux_2_17_x86_64}
          - {runner: ubuntu-24.04-arm, tag: manylinux_2_17_aarch64}
          - {runner: windows-latest, tag: win_amd64}
          - {runner: macos-latest, tag: macosx_11_0_arm64}
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.system.runner }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - uses: actions/download-artifact@v4
        with:
          name: dist
          path: dist/
      - name: Install from wheels alone
        run: |
          python -m pip install --only-binary :all: pytest nilearn \
            dist/compactseg-*-${{ matrix.system.tag }}.whl dist/compactseg_brain-*.whl
      - run: compactseg doctor
      - run: python -m pytest -q tests/kernels/test_back_ends.py tests/test_systems.py
      - name: Train on phantoms, and parcellate a brain
        run: compactseg demo demo --brain bundles/brain_parcellation
