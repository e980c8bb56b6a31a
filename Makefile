PYTHON ?= python3
# The install compiles no bytecode, so without this every test process would compile torch again.
unexport PYTHONDONTWRITEBYTECODE
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt
# A failed compilation does not fail the install, so old libraries must go first.
LIBRARIES := kernels/flashbutterfly/cpu/libcore_*.so
BUILD_INPUTS := pyproject.toml setup.py constraints.txt $(wildcard kernels/flashbutterfly/cpu/core/*)

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/hf-longconv demo $(ARGS)

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD_INPUTS) | $(BIN)/python
	@echo "Installing into .venv and compiling the C++ core. The first time takes a few minutes."
	@rm -f $(LIBRARIES)
	$(INSTALL) --editable .
	@touch $@

.venv/installed-dev: $(BUILD_INPUTS) | $(BIN)/python
	@echo "Installing into .venv, with the test tools, and compiling the C++ core. The first time takes a few minutes."
	@rm -f $(LIBRARIES)
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/installed
