PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: demo test quick long lint docs pictures setup

demo: setup
	$(BIN)/torchthresh demo

test: setup
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not long"

long: setup
	$(BIN)/python -m pytest -n 2 --dist worksteal -m long

quick: setup
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not slow and not long" \
		--ignore tests/cli --ignore tests/processes -k "not (conformance or devices or twins or joint or reports)"

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: setup
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --quiet

pictures: setup
	$(BIN)/python docs/remake.py

setup: .venv/.installed

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check "$(TORCH)" --editable ".[dev]"
	touch $@
