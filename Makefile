# Each target sets up what it needs in .venv, from Python 3.11 or later.
PYTHON ?= python3
# A second Python, so that the tests also run on the other PyMC generation: 3.11 has PyMC 5, later ones PyMC 6.
OTHER_PYTHON ?= $(shell $(PYTHON) .ci/other_python.py)
GENERATIONS := test-.venv $(if $(OTHER_PYTHON),test-.venv-other)

# The two generations share the numerical tests and the cases of the others, unless FULL=1.
ifeq ($(if $(OTHER_PYTHON),$(FULL),1),)
test-.venv: HALF = --half 0
test-.venv-other: HALF = --half 1
endif

.PHONY: demo test lint docs notebooks installs clean test-.venv test-.venv-other

demo: .venv/installed
	.venv/bin/python models/demo.py

test:
	@$(MAKE) --no-print-directory -j2 $(GENERATIONS)

test-.venv test-.venv-other: test-%: %/tests-installed
	OMP_NUM_THREADS=1 $*/bin/python -m pytest -q -o cache_dir=$*/pytest $(HALF) $(PYTEST_FLAGS) > $*/test.log 2>&1; \
	status=$$?; cat $*/test.log; exit $$status

lint: .venv/tests-installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# The manual as a site, in docs/_build. A warning is an error.
docs: .venv/installed
	.venv/bin/python -m pip install --quiet --editable ".[docs]"
	.venv/bin/sphinx-build --fail-on-warning --quiet --builder html docs docs/_build

# Runs the notebooks in full (all, or the files in NOTEBOOKS), and stores their outputs.
notebooks: .venv/installed
	.venv/bin/python -m pip install --quiet --editable ".[notebooks]"
	.venv/bin/python notebooks/run.py $(NOTEBOOKS)

# Runs the README's example outside the checkout, installed from a wheel, from a git URL, and on the oldest
# dependencies allowed.
installs:
	set -e; for python in $(PYTHON) $(OTHER_PYTHON); do \
	  $$python .ci/installed.py wheel; $$python .ci/installed.py git; $$python .ci/installed.py oldest; done

.venv/installed .venv-other/installed: %/installed: pyproject.toml
	$(if $(findstring other,$*),$(OTHER_PYTHON),$(PYTHON)) -m venv $*
	$*/bin/python -m pip install --quiet --editable .
	@touch $@

.venv/tests-installed .venv-other/tests-installed: %/tests-installed: %/installed
	$*/bin/python -m pip install --quiet --editable ".[test,lint]"
	@touch $@

clean:
	rm -rf .venv .venv-other output docs/_build docs/api
