PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --constraint constraints.txt
# One test process for each core, so each keeps to one thread.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: run install test test-slow test-long released lint docs tables paper hard bench starts survey

run: .venv/installed
	$(BIN)/python run.py model=bod afc.eps=0.01

install: .venv/installed

test: .venv/installed-dev
	$(PYTEST) -m "not slow"

test-slow: .venv/installed-dev
	$(PYTEST) -m "slow and not long"

test-long: .venv/installed-dev
	$(PYTEST) -m long

released: .venv/installed-dev
	$(BIN)/python -m scripts.released
	$(PYTEST) tests/released_examples.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict

tables: .venv/installed
	$(BIN)/python -m experiments.paper tables

paper: .venv/installed-hmc
	$(BIN)/python -m experiments.paper all

hard: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m experiments.hard
	OMP_NUM_THREADS=1 $(BIN)/python -m experiments.hard.comparisons
	OMP_NUM_THREADS=1 $(BIN)/python -m experiments.hard.limits

bench: .venv/installed-bench
	OMP_NUM_THREADS=1 $(BIN)/python -m scripts.bench

starts: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m scripts.starts_study simulated --each 8 --seed 5
	OMP_NUM_THREADS=1 $(BIN)/python -m scripts.starts_study nist

survey: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m scripts.survey

# PyTorch goes in first, so that no other package chooses its version. pip compiles no editable package.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) torch
	$(PIP) --editable .
	$(BIN)/python -m compileall -q deepfid
	touch $@

.venv/installed-%: .venv/installed
	$(PIP) --editable ".[$*]"
	touch $@
