# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal
# Packages are installed without bytecode, so a process that could not keep it would start slowly.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint bench paper pictures gpu-counts

demo: $(VENV)/installed
	$(BIN)/sr3gpu demo

test: $(VENV)/installed-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/installed-test
	$(PYTEST) -m slow

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/installed-bench $(VENV)/installed-rtk
	mkdir -p build/bench
	$(BIN)/pytest -q bench --benchmark-quiet --benchmark-json=build/bench/results.json
	$(BIN)/python -m bench.report build/bench/results.json

paper: $(VENV)/installed
	$(BIN)/python -m bench.paper

pictures: $(VENV)/installed
	$(BIN)/python -m bench.manual $(NAMES)

gpu-counts: $(VENV)/installed-test $(VENV)/installed-test-cuda
	$(BIN)/python -m bench.gpu_counts

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
