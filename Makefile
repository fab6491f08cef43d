PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
USABLE := .venv/.usable

.PHONY: demo test quick lint notebooks

demo: $(USABLE)
	$(BIN)/eels-inpaint demo -o demo

# In the order of their names, so that the slow browser tests do not start last.
test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

quick: $(READY)
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(READY)
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python notebooks/refresh.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(USABLE): pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable .
	touch $@

$(READY): pyproject.toml | $(BIN)/python
	@echo "Installing the developers' tools. That takes a few minutes."
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@ $(USABLE)
