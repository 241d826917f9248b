# Each target builds the environment that it needs, in $(VENV) or beside it.
PYTHON ?= python3
NEWEST_PYTHON ?= $(PYTHON)
VENV ?= .venv
BIN := $(VENV)/bin
# LAPACK's idle threads would take the cores from the other workers.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal
# With UV=uv, packages install several times faster.
INSTALL = $(if $(UV),$(UV) pip install --python $(BIN)/python,$(BIN)/python -m pip install --no-compile)

.PHONY: accelerator demo docs test test-all test-oldest test-newest test-trainers lint

# This one installs nothing, so that it uses your JAX. It also needs Optax, Flax and pytest.
accelerator:
	$(PYTHON) -m pytest -q --noconftest tests/test_backend.py
	$(PYTHON) -m experiments.accelerator

demo: $(VENV)/.experiments
	$(BIN)/python -m experiments.convex
	$(BIN)/python -m experiments.cnn
	$(BIN)/python -m experiments.pinn_demo
	$(BIN)/python -m experiments.wave_demo

docs: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" python docs/build.py

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.dev
	$(PYTEST)

# These three need other versions of JAX than $(VENV) has.
test-oldest:
	$(MAKE) VENV=$(VENV)-oldest $(VENV)-oldest/.oldest
	$(VENV)-oldest/bin/python -m pytest -q @tests/core.txt

test-newest:
	$(MAKE) VENV=$(VENV)-newest PYTHON=$(NEWEST_PYTHON) $(VENV)-newest/.test
	$(VENV)-newest/bin/python -m pytest -q @tests/core.txt

test-trainers:
	$(MAKE) VENV=$(VENV)-trainers $(VENV)-trainers/.trainers
	$(VENV)-trainers/bin/python -m pytest -q --noconftest tests/trainers.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.11")'
	$(if $(UV),$(UV) venv --quiet --seed --python $$(command -v $(PYTHON)),$(PYTHON) -m venv) $(VENV)

$(addprefix $(VENV)/.,experiments docs trainers test oldest dev): $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(INSTALL) --quiet --editable '.[$*]'
	touch $@
