# Each target sets up what it needs in .venv, except that lowest has an environment of its own,
# and gpu-check installs nothing: it uses that of PYTHON, whose torch must be a CUDA build.
PYTHON ?= python3
BIN := .venv/bin
LOWEST := build/lowest

# Each core has a worker, so a library's idle threads must not spin. The package's own threads stay on.
SHARED_CORES := OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive
# With worksteal a worker runs neighbouring tests, so that few fixtures are built twice.
WORKERS := -n auto --dist worksteal

.PHONY: demo install lint kernels quick test lowest gpu-check docs benchmark soak

demo: .venv/core
	$(BIN)/mmotvol demo

install: .venv/test

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

kernels: .venv/test
	$(BIN)/python scripts/compile_kernels.py

quick: lint kernels
	$(SHARED_CORES) $(BIN)/pytest $(WORKERS) -m 'not slow'

test: lint kernels
	$(SHARED_CORES) $(BIN)/pytest $(WORKERS)

lowest: $(LOWEST)/installed
	$(LOWEST)/bin/python scripts/compile_kernels.py
	$(SHARED_CORES) $(LOWEST)/bin/pytest $(WORKERS)

gpu-check: export PYTHONPATH := $(CURDIR)
gpu-check:
	$(PYTHON) benchmarks/devices.py --describe
	$(PYTHON) -m pytest -m cuda -rs
	$(PYTHON) benchmarks/devices.py

docs: .venv/docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs

benchmark: .venv/test
	$(BIN)/python benchmarks/waits.py $(QUOTES) $(if $(PEER),--peer $(PEER))
	$(BIN)/python benchmarks/run.py $(QUOTES)
	$(BIN)/python benchmarks/several.py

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
	$(BIN)/pip install --quiet $(PIP_FLAGS) torch==2.13.0
	$(BIN)/pip install --quiet $(PIP_FLAGS) --editable '.[test]'
	touch $@ .venv/core .venv/docs

$(LOWEST)/installed: pyproject.toml scripts/lowest_versions.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python scripts/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/constraints.txt --editable '.[test-lowest]'
	touch $@
