PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench paper closure clean

demo: $(VENV)/.installed  ## Compute the Q-factors of the paper's example
	$(BIN)/qfactor run configs/omega.yaml

test: $(VENV)/.installed-test  ## Run the tests
	$(BIN)/pytest -n auto --dist loadfile

lint: $(VENV)/.installed-test  ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.installed  ## Measure every speed target; run it on a quiet machine
	$(BIN)/python -m benchmarks.speed

paper: $(VENV)/.installed  ## Redo the paper's figures and fit, in results/paper
	$(BIN)/python -m benchmarks.paper

closure: $(VENV)/.installed  ## Measure biases and pull widths on toys; about 10 CPU-minutes
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.closure

clean:
	rm -rf $(VENV) results dist

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

# ROOT and HTCondor have no wheels for some platforms. Their tests then skip, and say so.
$(VENV)/.installed-test: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[test,lint]'
	$(BIN)/pip install --quiet --only-binary root,htcondor --editable '.[peers]' \
		|| echo "ROOT or HTCondor's bindings cannot be installed here; their tests will skip."
	touch $@
