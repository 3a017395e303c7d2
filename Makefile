PYTHON ?= python3
STUDY ?= south-africa
BIN := .venv/bin

PYTEST := pytest --numprocesses auto --maxprocesses 8 --dist loadgroup --no-loadscope-reorder

# The tests start many processes, each of which would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: fit test quick lint

# Replaces the study's earlier results, once the new ones are whole.
fit: .venv/.installed
	$(BIN)/jaxepi fit inference/$(STUDY)/study.toml --out fits/$(STUDY) --overwrite

test: .venv/.installed
	$(BIN)/$(PYTEST)

# The core of every layer.
quick: .venv/.installed
	$(BIN)/$(PYTEST) -m "not slow"

lint: .venv/.installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@
