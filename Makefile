PYTHON ?= python3
STUDY ?= south-africa
BIN := .venv/bin

.PHONY: fit test lint

# Replaces the study's earlier results, once the new ones are whole.
fit: .venv/.installed
	$(BIN)/jaxepi fit inference/$(STUDY)/study.toml --out fits/$(STUDY) --overwrite

test: .venv/.installed
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder

lint: .venv/.installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@
