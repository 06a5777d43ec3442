PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Python compiles what is used when it is first used, and keeps that for the tests' many processes.
unexport PYTHONDONTWRITEBYTECODE
PIP := -m pip install --quiet --no-compile
INSTALL := $(PIP) --constraint constraints.txt
SOURCES := setup.cfg setup.py constraints.txt $(wildcard common/compactseg/kernels/native/*)
SITE := -c "import sysconfig; print(sysconfig.get_path('purelib'))"

DEVICE ?= cuda
WHEELS ?= wheels
FIGURES ?= gpu_figures
PATIENCE ?= 1
GPU_PYTHON ?= $(if $(wildcard .venv-nnunet/installed),.venv-nnunet/bin/python,$(PYTHON))
GPU_PYTHON_VERSION ?= 3.12
PURE_WHEELS := monai nibabel pytorch-ignite fire termcolor lazy-loader tensorboardX beautifulsoup4 soupsieve \
	nnunetv2 dynamic-network-architectures

# Huge pages spare the tests most of their page faults, which are slow on a virtual machine.
PYTEST := GLIBC_TUNABLES=glibc.malloc.hugetlb=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo lint quick test site bench gpu gpu_wheels wheels wheels_test arm windows

demo: $(VENV)/demo.installed
	$(BIN)/compactseg demo demo --brain bundles/brain_parcellation

lint: $(VENV)/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror common/compactseg/kernels/native/*
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

quick: $(VENV)/test.installed
	$(PYTEST) -m "not slow"

test:
	$(MAKE) --jobs 2 lint site .venv-nnunet/installed .venv-tools/installed
	$(PYTEST)

site: $(VENV)/test.installed
	$(BIN)/mkdocs build --strict

# ONLY picks some benchmarks. AGAINST is the commit that one of them compares with: ONLY=regressions AGAINST=HEAD~3
bench: .venv-nnunet/installed
	$(BIN)/python -m benchmarks --peer-python .venv-nnunet/bin/python $(if $(AGAINST),--against $(AGAINST)) $(ONLY)

# It installs nothing. A machine without a network gets the libraries that it lacks from WHEELS: see docs/hardware.md.
gpu:
	$(GPU_PYTHON) -m benchmarks.gpu --device $(DEVICE) --wheels $(WHEELS) --figures $(FIGURES) --patience $(PATIENCE) \
		$(if $(DATA),--data $(DATA)) $(ONLY)

gpu_wheels:
	$(PYTHON) -m pip wheel --quiet --no-deps --constraint constraints.txt --wheel-dir $(WHEELS) $(PURE_WHEELS)
	$(PYTHON) -m pip download --quiet --no-deps --only-binary :all: --python-version $(GPU_PYTHON_VERSION) \
		--platform manylinux2014_x86_64 --dest $(WHEELS) zlib-ng

wheels: $(VENV)/wheels.installed
	$(BIN)/python -m platforms.wheels

# docs/installing.md says what each of these needs.
wheels_test: wheels $(VENV)/test.installed
	$(BIN)/python -m pytest -q platforms/test_wheels.py

arm windows: wheels $(VENV)/test.installed
	$(BIN)/python -m pytest -q -s platforms/test_$@.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/demo.installed: $(SOURCES) | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable '.[demo]'
	touch $@

$(VENV)/wheels.installed: constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) build 'setuptools>=77' wheel ziglang capstone lief uv
	touch $@

$(VENV)/test.installed: $(SOURCES) | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable '.[demo,dgl,ome,onnx,test]'
	touch $@

# Outside tools stay in environments of their own, which borrow ours. NAME.txt is installed with its dependencies, and
# NAME-alone.txt without, as those would bring a second torch.
.venv-%/installed: tests/environments/%.txt tests/environments/%-alone.txt $(VENV)/test.installed
	$(BIN)/python -m venv $(@D)
	($(BIN)/python $(SITE); echo '$(CURDIR)/common') > "$$($(@D)/bin/python $(SITE))/borrowed.pth"
	$(@D)/bin/python $(INSTALL) --requirement $<
	$(@D)/bin/python $(PIP) --no-deps --requirement $(word 2,$^)
	touch $@
