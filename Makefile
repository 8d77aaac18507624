PYTHON ?= python3
VENV ?= .venv
# Arguments for pip that install a torch of your choice first, such as a CPU-only one.
TORCH ?=
# The interpreters for `make test-versions`, as versions or paths.
OLDEST_PYTHON ?= 3.11
NEWEST_PYTHON ?= 3.13
BIN := $(VENV)/bin
PARALLEL := -n logical --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-slow test-install test-versions docs

demo: $(VENV)/.installed
	$(BIN)/hmmtorch train out=runs/demo-$$(date +%Y%m%d-%H%M%S)

test: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy & types=$$!; OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q $(PARALLEL) -m 'not slow' && wait $$types

test-slow: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q $(PARALLEL) -m slow

test-install:
	PYTHON=$(PYTHON) bash tests/check_install.sh $(TORCH)

test-versions: $(VENV)/.installed-dev
	UV=$(BIN)/uv bash tests/check_versions.sh oldest $(OLDEST_PYTHON)
	UV=$(BIN)/uv bash tests/check_versions.sh newest $(NEWEST_PYTHON)

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(if $(TORCH),$(BIN)/python -m pip install --quiet $(TORCH))

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e '.[dev]'
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e '.[docs]'
	touch $@ $(VENV)/.installed
