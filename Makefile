# Each target sets up what it needs in its own virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs benchmarks

demo: $(VENV)/.fitpop
	$(BIN)/fitpop report niamey --output niamey.html

test: $(VENV)/.test
	$(BIN)/pytest -n auto --dist worksteal -m "not slow"

test-slow: $(VENV)/.test
	$(BIN)/pytest -n auto --dist worksteal -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site

benchmarks: $(VENV)/.peers
	$(BIN)/python benchmarks/run.py

$(VENV)/.fitpop: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test: $(VENV)/.fitpop
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $@

# Dependency groups need pip 25.1.
$(VENV)/.lint $(VENV)/.docs $(VENV)/.peers: $(VENV)/.%: $(VENV)/.test
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/pip install --quiet --group $*
	touch $@
