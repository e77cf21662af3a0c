PYTHON ?= python3
VENV ?= .venv
TESTS ?= -m "not slow"
BIN = $(VENV)/bin

.PHONY: demo test lint docs notebooks bench

demo: $(VENV)/has-core
	$(BIN)/bssjax demo

test: $(VENV)/has-dev
	$(BIN)/pytest -n 2 --dist loadfile $(TESTS)

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-docs
	$(BIN)/python docs/site/gather.py
	$(BIN)/zensical build --clean --strict --config-file build/mkdocs.yml

notebooks: $(VENV)/has-dev
	$(BIN)/python notebooks/run.py

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
