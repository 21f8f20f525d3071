PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST_PYTHON ?= python3.10
LOWEST ?= .venv-lowest
TESTS ?= -n 2 --dist worksteal
# The install compiles nothing in advance, so imports must be free to cache their bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest lint docs notebooks browser

demo: $(VENV)/.data $(VENV)/.plot
	$(BIN)/python examples/lalonde.py

test: lint
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

# Builds the site into build/site. A broken link or anchor fails.
docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# Opens a report of each kind in Chromium, and leaves screenshots in build/reports.
browser: $(VENV)/.browser
	$(BIN)/pytest tests/browser.py

# Runs the tests with each dependency at its lower bound, on the oldest supported Python.
test-lowest: $(LOWEST)/.ready
	$(LOWEST)/bin/python -m pytest $(TESTS)

$(LOWEST)/.ready: pyproject.toml
	test -d $(LOWEST) || $(LOWEST_PYTHON) -m venv $(LOWEST)
	sed -nE '/^dependencies/,/^docs/s/.*"([a-z-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' $< > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile -r $(LOWEST)/bounds.txt --editable ".[test]"
	touch $@

# Runs every notebook, and stores its outputs.
notebooks: $(VENV)/.test
	$(BIN)/python notebooks/run.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
