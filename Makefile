PYTHON ?= python3
STUDY ?= south-africa
BIN := .venv/bin

PYTEST := pytest --numprocesses auto --maxprocesses 8 --dist loadgroup --no-loadscope-reorder

# The tests start many processes, each of which would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: fit test quick lint docs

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

# The manual as a site, in site/index.html. A broken link, or a page not in mkdocs.yml, is an error.
docs: .venv/.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[test,lint,docs]"
	touch $@
