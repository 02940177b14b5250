PYTHON ?= python3
BIN = .venv/bin
OLDEST = .venv-oldest/bin

.PHONY: demo test test-oldest smoke

demo: .venv/demo-installed
	$(BIN)/python examples/demo.py

test: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2

# The drop-in tests again, on the oldest scikit-learn that is supported.
test-oldest: .venv-oldest/installed
	$(OLDEST)/pytest -n 2 tests/search/drop_in tests/estimators

# Every example, and a tiny run of every benchmark.
smoke: .venv/dev-installed
	set -e; for script in examples/*.py; do MPLBACKEND=agg $(BIN)/python $$script; done
	set -e; results=$$(mktemp -d); for name in peers startup scale many paper; do \
		$(BIN)/python -m benchmarks.$$name --quick --output $$results; done; rm -r $$results

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo-installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev-installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

.venv-oldest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	$(OLDEST)/pip install --quiet --editable ".[test]" "scikit-learn==1.6.*"
	touch $@
