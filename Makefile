# Each target makes its own environment in .venv. Only Python 3.11 or later is needed.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint cutest speed methods

demo: .venv/with-demo
	$(BIN)/python examples/demo.py

test: .venv/with-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: .venv/with-test .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

# The benchmarks resume, write to results/, and take options: make speed ARGS="--device gpu"
cutest: .venv/with-benchmarks
	$(BIN)/python -m benchmarks.cutest $(ARGS)

speed: .venv/with-benchmarks
	$(BIN)/python -m benchmarks.workloads $(ARGS)
	$(BIN)/python -m benchmarks.scaling $(ARGS)
	$(BIN)/python -m benchmarks.preconditioners $(ARGS)

methods: .venv/with-benchmarks
	$(BIN)/python -m benchmarks.methods $(ARGS)
	$(BIN)/python -m benchmarks.float32 $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
