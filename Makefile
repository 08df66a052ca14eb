BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: setup demo test test-slow test-oldest cross-check accuracy-check lint docs bench

setup: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	@PYTHON="$(PYTHON)" .ci/setup
	@touch $@

demo: setup
	$(BIN)/mpirun -n 2 $(BIN)/fempop run demos/fitness_dispersal/figure_04_dumbbell.toml \
		-o results/demo --overwrite --progress bar

test: setup
	$(BIN)/pytest -n 2 -q

test-slow: setup
	$(BIN)/pytest -n 2 -q -m slow

test-oldest: setup
	.ci/check-oldest $(TESTS)

cross-check: setup
	$(BIN)/python -m tests.crosscheck $(SEEDS)

accuracy-check: setup
	$(BIN)/python -m tests.crosscheck $(SEEDS) --accuracy 0.01

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: setup
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs site
	@echo "Open site/index.html"

# The peers get an environment of their own: DOLFINx imports py-pde's Numba if it finds it, slowly.
bench: setup
	@test -x .venv/peers/bin/python || $(BIN)/python -m venv .venv/peers
	.venv/peers/bin/python -m pip install --quiet --constraint constraints.txt --editable ".[bench]"
	$(BIN)/python -m benchmarks $(ONLY)
