PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# One thread a worker: torch's thread pools slow each other down badly when they share cores.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4

.PHONY: demo test slow sweep lint

demo: $(VENV)/core.installed
	$(BIN)/bayes-svgd train

test: $(VENV)/test.installed
	$(PYTEST) --dist loadfile -m 'not slow'

slow: $(VENV)/test.installed
	$(PYTEST) -m slow

sweep: $(VENV)/test.installed
	for seed in 1 2 3 4 5; do BAYES_SVGD_TEST_SEED=$$seed $(PYTEST) tests/inference tests/estimators || exit; done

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
