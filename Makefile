PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The install compiles nothing in advance, so imports must be free to cache their bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint notebooks

demo: $(VENV)/.data
	$(BIN)/python examples/lalonde.py

test: lint
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs every notebook, and stores its outputs.
notebooks: $(VENV)/.test
	$(BIN)/python notebooks/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
