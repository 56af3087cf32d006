PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint

demo: $(VENV)/core.installed
	$(BIN)/bayes-svgd train

# One thread a worker: torch's thread pools slow each other down badly when they share cores.
test: $(VENV)/test.installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/core.installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --editable .
	touch $@

$(VENV)/%.installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --editable '.[$*]'
	touch $@
