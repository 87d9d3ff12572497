PYTHON ?= python3
OLDEST_PYTHON ?= python3.10
BIN := .venv/bin
PYTEST := pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: install demo test test-slow test-oldest test-gpu lint docs bench reproduce

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	$(BIN)/python -m compileall -q torchmtl
	touch $@

demo: install
	$(BIN)/python examples/demo.py

test: install
	OMP_NUM_THREADS=1 $(BIN)/$(PYTEST) -m "not slow"

test-slow: install
	OMP_NUM_THREADS=1 $(BIN)/$(PYTEST) -m slow

# It downloads gigabytes, so CI leaves it out.
test-oldest: .venv-oldest/installed
	OMP_NUM_THREADS=1 .venv-oldest/bin/$(PYTEST) -m "not slow" $(ARGS)

.venv-oldest/installed: pyproject.toml constraints-oldest.txt
	$(OLDEST_PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet --constraint constraints-oldest.txt --editable ".[test]"
	touch $@

test-gpu: install
	$(BIN)/python -m tests.gpu_report $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build --strict

bench: install
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[bench]"
	$(BIN)/python -m benchmarks $(ARGS)

reproduce: install
	$(BIN)/python -m examples.papers $(ARGS)
