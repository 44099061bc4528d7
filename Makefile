PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# More than two cores' worth, since the tests of clusters mostly wait.
SIDE_BY_SIDE = -q --numprocesses 3 --dist loadgroup
# The commits of 1.0.0, 2.0.0 and 3.0.0. tests/compat/check_releases.py lists them too.
RELEASES = 352261d 99caf1a 4868c37

.PHONY: demo quick test test-compat test-oldest bench pin docs

demo: $(VENV)/installed
	$(BIN)/selfcal scan quickstart --force -o demo/quickstart.h5
	@$(BIN)/selfcal report demo/quickstart.h5 -o demo/report

# About a minute. tests/conftest.py says which tests are slow.
quick: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest $(SIDE_BY_SIDE) --numprocesses 2 -m "not slow"

test: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy
	$(BIN)/pytest $(SIDE_BY_SIDE)

# Each release against the checkout: its files must open, and its baselines hold.
test-compat: $(VENV)/installed-dev $(RELEASES:%=.venv-releases/%/installed)
	$(BIN)/pytest $(SIDE_BY_SIDE) tests/compat/check_releases.py

# The tests again, with each dependency at its lower bound.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^dev =/p' pyproject.toml | grep -o '[a-z0-9]*]*>=[0-9.]*' \
		| sed 's/>=/==/; s/^distributed]/dask/' > .venv-oldest/bounds.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/bounds.txt --editable '.[dev]'
	.venv-oldest/bin/pytest $(SIDE_BY_SIDE)

bench: $(VENV)/installed
	$(BIN)/python benchmarks/run.py $(ONLY)

pin: $(VENV)/installed
	set -e; for run in scan:level1 scan:level2 scan:level3 validate:validation; do \
		name=campaigns/pinned/$${run#*:}; \
		$(BIN)/selfcal $${run%:*} $$name.yaml --force --quiet -o build/pinned.h5; \
		$(BIN)/selfcal compare build/pinned.h5 $$name.json --update; \
	done

docs: $(VENV)/installed
	$(BIN)/python docs/scenario_reference.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/installed

# A release runs on the checkout's dependencies, so that NumPy draws the same numbers for both.
.venv-releases/%/installed: | $(VENV)/installed-dev
	@git cat-file -e $* || { echo "Commit $* is missing: use a clone with all its history."; exit 1; }
	rm -rf $(@D) && mkdir -p $(@D)
	git archive --prefix=selfcal/ -o $(@D)/source.tar.gz $*
	$(BIN)/pip install --quiet --no-deps --target $(@D) $(@D)/source.tar.gz
	@touch $@
