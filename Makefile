PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN = .venv/bin
OLDEST = .venv-oldest/bin
NEWEST = .venv-newest/bin
COMPILED = $(shell find bilevel_search -name '*.pyx' -o -name '*.pxi' -o -name '*.h') setup.py
DROP_IN = tests/search/drop_in tests/sharing tests/estimators tests/random_searches tests/test_program.py
EXTRAS = tests/test_plot.py tests/search/test_trials.py tests/search/test_workers.py tests/search/test_permutations.py
SANITIZED ?= tests/engines tests/models tests/estimators tests/random_searches
BENCHMARKS = scale peers models paper many sharing startup waiting everyday programs specialists bandwidths coarse cores
BENCHMARKS += costs counts blocks thresholds reporting trials own_models regressions written permutations growth
COUNT ?= 10000
# The installs leave compiling to the first import. Without a cache, every process would repeat it.
unexport PYTHONDONTWRITEBYTECODE
INSTALL = pip install --quiet --no-compile

.PHONY: demo docs test test-slow test-oldest test-newest test-random test-aarch64 test-windows
.PHONY: sanitize smoke

demo: .venv/demo-installed
	$(BIN)/python examples/demo.py

test: .venv/engines-built
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m tests.lint_cython
	$(BIN)/mypy
	$(BIN)/pytest -n 2

# scikit-learn's own tests under install(), and the loss of each of its private names.
test-slow: .venv/engines-built
	$(BIN)/pytest -n 2 -m slow

docs: .venv/dev-installed
	$(BIN)/mkdocs build --quiet --strict --config-file .ci/mkdocs.yml

# The drop-in tests on the lowest versions that pyproject.toml allows, and on the newest.
test-oldest: .venv-oldest/installed .venv/engines-built
	$(OLDEST)/pytest -n 2 $(DROP_IN) $(EXTRAS)

test-newest: .venv-newest/installed
	$(NEWEST)/pytest -n 2 $(DROP_IN) $(EXTRAS) tests/models/test_regressions.py

test-random: .venv/engines-built
	$(BIN)/python -m tests.random_searches $(COUNT)

# A cross-built wheel, under qemu-user or Wine.
test-aarch64 test-windows: .venv/dev-installed
	tests/platforms/emulate.sh $(@:test-%=%)

# With bounds checks and AddressSanitizer, in a copy. It needs gcc on Linux.
sanitize: .venv/dev-installed
	rm -rf build/sanitized && mkdir -p build/sanitized
	tar c --exclude='*.so' bilevel_search tests setup.py pyproject.toml README.md LICENSE \
		| tar x -C build/sanitized
	cd build/sanitized && BILEVEL_SEARCH_SANITIZE=1 ../../$(BIN)/python setup.py -q build_ext -i
	cd build/sanitized && ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so.6)" \
		../../$(BIN)/python -m pytest -n 2 $(SANITIZED)

# Every example, and a tiny run of every benchmark.
smoke: .venv/engines-built
	ls examples/*.py | MPLBACKEND=agg xargs -n 1 -P 2 $(BIN)/python
	results=$$(mktemp -d) && printf '%s\n' $(BENCHMARKS) \
		| xargs -P 2 -I NAME $(BIN)/python -m benchmarks.NAME --quick --output $$results \
		&& rm -r $$results

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo-installed: pyproject.toml $(COMPILED) | $(BIN)/python
	$(BIN)/$(INSTALL) --editable .
	touch $@

.venv/dev-installed: pyproject.toml | $(BIN)/python
	$(BIN)/$(INSTALL) --editable ".[dev]"
	touch $@ .venv/engines-built

# It looks at the dates again, since a first install has built them in the meantime.
.venv/engines-built: $(COMPILED) | .venv/dev-installed
	[ -f $@ ] && [ -z "$$(find $^ -newer $@)" ] || $(BIN)/python setup.py -q build_ext --inplace
	touch $@

# It runs the engines that were built against the newest scipy, as a wheel's user would.
.venv-oldest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	$(OLDEST)/$(INSTALL) $$($(OLDEST)/python .ci/lowest_versions.py)
	touch $@

.venv-newest/installed: pyproject.toml $(COMPILED)
	$(NEWEST_PYTHON) -m venv .venv-newest
	$(NEWEST)/$(INSTALL) --upgrade --upgrade-strategy eager --editable ".[test,plot,dask,trials]"
	touch $@
