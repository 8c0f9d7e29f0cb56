PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: run test lint benchmark

run: $(VENV)/run-ready
	$(BIN)/python -m jaxstoch run --out results

test: $(VENV)/test-ready
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(VENV)/lint-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# make benchmark BASELINE=path/to/baseline.cpp
benchmark: $(VENV)/test-ready
	$(BIN)/python -m benchmarks $(if $(BASELINE),--baseline $(BASELINE))

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/run-ready: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/test-ready $(VENV)/lint-ready: $(VENV)/%-ready: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
