PYTHON ?= python3
# The install compiles no bytecode, so without this every test process would compile torch again.
unexport PYTHONDONTWRITEBYTECODE
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt
# A failed compilation does not fail the install, so old libraries must go first.
LIBRARIES := kernels/flashbutterfly/cpu/libcore_*.so
BUILD_INPUTS := pyproject.toml setup.py constraints.txt $(wildcard kernels/flashbutterfly/cpu/core/*)

# What a GPU machine that has torch, Transformers, pandas and pytest still lacks, and the Python that it has.
GPU_LACKS ?= backports.zstd cffi datasets dill evaluate multiprocess pycparser python-calamine setuptools soundfile soxr zstandard
GPU_PYTHON ?= 3.12
GPU_PLATFORMS ?= manylinux_2_28_x86_64 manylinux_2_27_x86_64 manylinux_2_17_x86_64 manylinux2014_x86_64

.PHONY: demo test lint gpu-kit

demo: .venv/installed
	$(BIN)/hf-longconv demo $(ARGS)

test: .venv/installed-dev
	$(BIN)/python -m pytest --numprocesses 2 $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

gpu-kit:
	rm -rf .gpu-kit
	$(PYTHON) -m pip download --quiet --disable-pip-version-check --constraint constraints.txt --no-deps --only-binary :all: \
		--python-version $(GPU_PYTHON) $(addprefix --platform ,$(GPU_PLATFORMS)) --dest .gpu-kit $(GPU_LACKS)
	@echo "Take this checkout, with .gpu-kit ($$(du -sh .gpu-kit | cut -f1)), to the GPU machine, and run .ci/check-gpu there."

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
