PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test bench limits validity studies

demo: $(READY)
	$(BIN)/lightning-crc

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2

bench: $(READY)
	$(BIN)/python -m benchmarks --device $(DEVICE)

limits: $(READY)
	$(BIN)/python -m benchmarks.limits

validity: $(READY)
	$(BIN)/python -m benchmarks.validity --write docs/validity.md
	$(BIN)/python -m benchmarks.clinical --write docs/clinical.md

studies: $(READY)
	$(BIN)/python -m lightning_crc.experiments.remake_studies docs

$(READY): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	@echo "Installing into .venv, which takes a few minutes the first time."
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
