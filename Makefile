PYTHON ?= python3
BIN := .venv/$(if $(filter Windows_NT,$(OS)),Scripts,bin)
READY := .venv/.ready
USABLE := .venv/.usable

# A worker that runs out of tests takes some from the other, so both end together.
PYTEST := $(BIN)/python -m pytest -n 2 --dist worksteal
# Empty means those of pyproject.toml: unit, integration and compatibility.
FOLDERS ?=
COMMIT ?= HEAD

.PHONY: demo test test-all quick reference data lint docs notebooks

demo: $(USABLE)
	$(BIN)/eels-inpaint demo -o demo

test: $(READY)
	$(PYTEST) $(FOLDERS)

test-all: $(READY)
	$(PYTEST) tests

quick: $(READY)
	$(PYTEST) -m "not slow"

reference: $(USABLE)
	$(BIN)/python benchmarks/reference_results.py $(COMMIT)

data: $(USABLE)
	$(BIN)/python tests/real_files.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The generated pages go first, so that a name that is gone leaves none behind.
docs: $(READY)
	rm -rf site docs/generated
	$(BIN)/python -m sphinx --fail-on-warning --quiet --conf-dir docs . site
	@echo "Open site/index.html in a browser."

notebooks: $(READY)
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python notebooks/refresh.py

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

$(USABLE): pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --editable .
	touch $@

$(READY): pyproject.toml | .venv/pyvenv.cfg
	@echo "Installing the developers' tools. That takes a few minutes."
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@ $(USABLE)
