# Each target creates the environment that it needs.
PYTHON ?= python3
# FLOORS=1 holds each dependency at its lower bound in pyproject.toml.
FLOORS ?=
VENV ?= .venv$(if $(FLOORS),-floors)
# The PyTorch that the tests use. Set TORCH= to skip it, with its tests.
TORCH ?= torch==2.13.0
WORKERS ?= 2
# Files, folders or other arguments for pytest, to run a part of a tier.
ONLY ?=

BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet $(if $(FLOORS),--constraint $(VENV)/floors.txt)
# The workers fill the cores. A numerical library's own threads would only wait for them.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n $(WORKERS) --dist worksteal
TESTING := $(VENV)/has-test $(if $(TORCH),$(VENV)/has-peers)
SLOW_TESTING := $(TESTING) $(if $(TORCH),$(VENV)/has-test-cuda)

# XLA reads its flags once, so the tests that need its default compiler get a process of
# their own. A part of a tier may have none of them, for which pytest's status is 5.
define run_tier
$(PYTEST) -m "$(1) and not default_compiler" $(ONLY)
QUATJAX_DEFAULT_COMPILER=1 $(PYTEST) -m "$(1) and default_compiler" $(ONLY) || [ $$? = 5 ]
endef

# A Python, and what to do if it is too old.
require_python = $(1) -c 'import sys; sys.version_info >= (3, 11) or sys.exit( \
	"quatjax needs Python 3.11 or later, and $(1) is %d.%d. $(2)" % sys.version_info[:2])'

.PHONY: demo test-environment test test-slow test-long lint stubs docs notebooks package

demo: $(VENV)/has-examples
	$(BIN)/python examples/pose_graph.py
	$(BIN)/python examples/rotation_regression.py

test-environment: $(SLOW_TESTING)

test: $(TESTING)
	$(call run_tier,not (slow or long or docs))

test-slow: $(SLOW_TESTING)
	$(call run_tier,slow and not (long or docs))

test-long: $(SLOW_TESTING) $(VENV)/has-docs $(if $(ONLY),,package)
	$(call run_tier,long)

lint: $(VENV)/has-lint $(VENV)/has-test $(VENV)/has-peers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy tests/typing
	$(BIN)/pyright --pythonpath $(BIN)/python tests/typing
	$(BIN)/lint-imports --no-cache

# Writes what editors and type checkers read of `quatjax.torch`.
stubs: $(VENV)/has-lint $(VENV)/has-peers
	$(BIN)/python tools/write_stubs.py

# Builds the manual, and runs every code block.
docs: $(VENV)/has-docs $(VENV)/has-test $(VENV)/has-peers
	$(BIN)/mkdocs build --strict
	$(PYTEST) -m "docs and not long"

# Refreshes the outputs stored in the notebooks.
notebooks: $(VENV)/has-docs $(VENV)/has-test
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

package: $(VENV)/has-lint
	bash .ci/install-check $(BIN)/python $(TORCH)

# A half-made one is removed, or it would look finished the next time.
$(BIN)/python:
	@$(call require_python,$(PYTHON),Name another: make PYTHON=python3.11)
	$(PYTHON) -m venv $(VENV) || { $(if $(wildcard $(VENV)),rm -f $@,rm -rf $(VENV)); exit 1; }

$(VENV)/floors.txt: pyproject.toml | $(BIN)/python
	@$(call require_python,$(BIN)/python,Delete $(VENV) to make it anew)
	grep -oE '"[][a-z0-9-]+>=[0-9.]+"' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' > $@

$(VENV)/has-peers: $(VENV)/floors.txt
	$(INSTALL) $(TORCH) --editable ".[peers,torch]"
	touch $@

$(VENV)/has-%: $(VENV)/floors.txt
	$(INSTALL) --editable ".[$*]"
	touch $@
