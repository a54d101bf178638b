# Each target sets up what it needs in .venv, except that lowest has an environment of its own.
PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest

.PHONY: demo lint quick test lowest docs benchmark soak

demo: .venv/core
	$(BIN)/mmotvol demo

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

quick: lint
	$(BIN)/pytest -n auto -m 'not slow'

test: lint
	$(BIN)/pytest -n auto

lowest: $(LOWEST)/installed
	$(LOWEST)/bin/pytest -n auto

docs: .venv/docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs

benchmark: .venv/test
	$(BIN)/python benchmarks/run.py $(QUOTES)

soak: .venv/core
	$(BIN)/python benchmarks/soak.py
	$(BIN)/python benchmarks/soak_factors.py
	$(BIN)/python benchmarks/soak_files.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[docs]'
	touch $@ .venv/core

.venv/test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@ .venv/core .venv/docs

$(LOWEST)/installed: pyproject.toml scripts/lowest_versions.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python scripts/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/constraints.txt --editable '.[test]'
	touch $@
