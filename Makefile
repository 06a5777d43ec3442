PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PEER := .venv-nnunet
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test bench

demo: $(VENV)/demo.installed
	$(BIN)/compactseg demo demo --brain bundles/brain_parcellation

test: $(VENV)/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8

# ONLY picks some benchmarks, as in: make bench ONLY="loss tree"
bench: $(PEER)/installed
	$(BIN)/python -m tests.benchmarks --peer-python $(PEER)/bin/python $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/demo.installed: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[demo]'
	touch $@

$(VENV)/test.installed: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[demo,dgl,onnx,test]'
	touch $@

# nnU-Net's packages stay in an environment of their own. It borrows ours, so that both sides run the same torch.
$(PEER)/installed: $(VENV)/test.installed tests/benchmarks/peer-requirements.txt
	$(BIN)/python -m venv $(PEER)
	$(BIN)/python -c "import sysconfig; print(sysconfig.get_path('purelib')); print('$(CURDIR)/common')" \
		> "$$($(PEER)/bin/python -c "import sysconfig; print(sysconfig.get_path('purelib'))")/borrowed.pth"
	$(PEER)/bin/python -m pip install --quiet --constraint constraints.txt -r tests/benchmarks/peer-requirements.txt
	$(PEER)/bin/python -m pip install --quiet --no-deps nnunetv2==2.8.1 'dynamic-network-architectures<0.5'
	touch $@
