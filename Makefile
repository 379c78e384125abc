# Each target creates the environment that it needs.
PYTHON ?= python3
VENV ?= .venv
# The PyTorch that the tests use. Set TORCH= to skip it, with its tests.
TORCH ?= torch==2.13.0
WORKERS ?= 2
BIN := $(VENV)/bin

.PHONY: demo environment test test-slow test-release test-floors lint docs notebooks package

demo: $(VENV)/has-examples
	$(BIN)/python examples/pose_graph.py
	$(BIN)/python examples/rotation_regression.py

environment: $(addprefix $(VENV)/has-,lint test peers test-cuda docs)

test: $(VENV)/has-test $(if $(TORCH),$(VENV)/has-peers)
	QUATJAX_DEFAULT_COMPILER=1 $(BIN)/pytest -q -n $(WORKERS) --dist worksteal -m "rounding and not slow"
	$(BIN)/pytest -q -n $(WORKERS) --dist worksteal -m "not (rounding or slow or docs)"

# Training, the longest solves and checks, lowering for accelerators, PyTorch's compilers.
test-slow: $(VENV)/has-test $(if $(TORCH),$(VENV)/has-peers $(VENV)/has-test-cuda)
	QUATJAX_DEFAULT_COMPILER=1 $(BIN)/pytest -q -n $(WORKERS) --dist worksteal -m "slow and (rounding or trains)"
	$(BIN)/pytest -q -n $(WORKERS) --dist worksteal -m "slow and not (rounding or trains or release)"

# The rest of the long sweeps, of which `test-slow` runs a sample.
test-release: $(addprefix $(VENV)/has-,test peers test-cuda)
	$(BIN)/pytest -q -n $(WORKERS) --dist worksteal -m release

# The base install, with each dependency at its lower bound in pyproject.toml.
test-floors:
	grep -oE '"[a-z]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > .floors.txt
	PIP_CONSTRAINT=.floors.txt $(MAKE) test VENV=.venv-floors TORCH=

lint: $(VENV)/has-lint $(VENV)/has-test $(VENV)/has-peers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Builds the manual, and runs the notebooks and every code block.
docs: $(VENV)/has-docs $(VENV)/has-test $(VENV)/has-peers
	$(BIN)/mkdocs build --strict --quiet
	QUATJAX_DEFAULT_COMPILER=1 $(BIN)/pytest -q -n $(WORKERS) -m docs

# Refreshes the outputs stored in the notebooks.
notebooks: $(VENV)/has-docs $(VENV)/has-test
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

package: $(VENV)/has-lint
	bash .ci/install-check $(BIN)/python $(TORCH)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-peers: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet $(TORCH) --editable ".[peers,torch]"
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
