PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
READY := .venv/.installed
QUICK_TESTS := lightning_crc tests/functional tests/losses tests/monitoring/test_monitor.py tests/callbacks/test_options.py

.PHONY: demo test lint quick docs bench gpu-check limits validity studies

demo: $(READY)
	$(BIN)/lightning-crc

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

test: lint docs
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --device second

quick: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 $(QUICK_TESTS)

docs: $(READY)
	$(BIN)/mkdocs build

bench: $(READY)
	$(BIN)/python -m benchmarks --device $(DEVICE)

# The first line spares a machine without a GPU the minutes of installing.
gpu-check:
	@test -e $(READY) || command -v nvidia-smi >/dev/null || { echo "No GPU found: nvidia-smi is not installed."; exit 1; }
	@$(MAKE) --no-print-directory --silent $(READY)
	@$(BIN)/python -m benchmarks.gpu_check

limits: $(READY)
	$(BIN)/python -m benchmarks.limits

validity: $(READY)
	$(BIN)/python -m benchmarks.validity --write docs/validity.md
	$(BIN)/python -m benchmarks.populations --write docs/validity.md
	$(BIN)/python -m benchmarks.detection --write docs/validity.md
	$(BIN)/python -m benchmarks.monitoring --write docs/validity.md
	$(BIN)/python -m benchmarks.clinical --write docs/clinical.md

studies: $(READY)
	$(BIN)/python -m lightning_crc.experiments.remake_studies docs

$(READY): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	@echo "Installing into .venv, which takes a few minutes the first time."
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
