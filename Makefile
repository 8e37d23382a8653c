PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest
# In the order of their names, since the slowest files hold few tests and would otherwise come last.
PYTEST_OPTIONS ?= -n auto --dist loadfile --no-loadscope-reorder
BENCH_OPTIONS ?=

.PHONY: demo test test-all test-lowest lint docs figures bench paper closure bytecode clean

demo: $(VENV)/.installed  ## Compute the Q-factors of the paper's example
	$(BIN)/qfactor run configs/omega.yaml

test: $(VENV)/.installed-test bytecode  ## Run the tests, except those marked `ci`
	$(BIN)/pytest $(PYTEST_OPTIONS)

test-all: $(VENV)/.installed-test bytecode  ## Run all the tests
	$(BIN)/pytest $(PYTEST_OPTIONS) -m ''

test-lowest:  ## Run the tests on the lowest declared version of each dependency
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python tests/lowest_versions.py > $(LOWEST)/versions.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/versions.txt --editable '.[test]'
	$(LOWEST)/bin/pytest $(PYTEST_OPTIONS) -m ''

lint: $(VENV)/.installed-test  ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs  ## Build the manual as site/index.html; any warning is an error
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet docs site

figures: $(VENV)/.installed  ## Follow the tutorials, and remake their figures and the README's
	$(BIN)/python -m benchmarks.figures

bench: $(VENV)/.installed-studies  ## Measure every speed target; run it on a quiet machine
	$(BIN)/python -m benchmarks.speed $(BENCH_OPTIONS)
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.detector --speed

paper: $(VENV)/.installed  ## Redo the paper's figures and fit, in results/paper
	$(BIN)/python -m benchmarks.paper

closure: export OPENBLAS_NUM_THREADS = 1
closure: $(VENV)/.installed-studies  ## Measure biases and pull widths on toys; several CPU-hours
	mkdir -p results
	for study in precision detector model_error in_bins goodness first_config drifting closure; do \
		printf '# %s\n\n' $$study && $(BIN)/python -m benchmarks.$$study && echo || exit; \
	done > results/closure.txt
	mv results/closure.txt docs/data/closure.txt

# Where PYTHONDONTWRITEBYTECODE is set, each process that a test starts would parse the source anew.
bytecode: $(VENV)/.installed
	$(BIN)/python -m compileall -q qfactor_cli

clean:
	rm -rf $(VENV) $(LOWEST) results dist site

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-studies: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[studies]'
	touch $@

$(VENV)/.installed-docs: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[docs]'
	touch $@

# ROOT, HTCondor and laddu have no wheels for some platforms. Their tests then skip, and say so.
$(VENV)/.installed-test: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable '.[test,lint]'
	$(BIN)/pip install --quiet --only-binary root,htcondor,laddu --editable '.[peers]' \
		|| echo "ROOT, HTCondor's bindings or laddu cannot be installed here; their tests will skip."
	touch $@
