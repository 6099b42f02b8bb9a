# Each target sets up its own environment in .venv. Needs Python 3.11 or newer.
PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test lint bench clean

demo: .venv/product
	$(BIN)/lmmcli run specs/tvbo.yaml

test: .venv/test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# See docs/performance.md. Example: make bench WORKLOADS="crossed million"
bench: .venv/peers
	$(BIN)/python tests/bench/bench.py $(WORKLOADS)

clean:
	rm -rf .venv build dist .hypothesis .*_cache

.venv/product: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "lmmcli needs Python 3.11 or newer. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/peers: .venv/product
	$(BIN)/pip install --quiet mixedlm==1.3.0 mixedlm-rs==0.2.0 flash-mm==0.1.0 gpboost==1.8.0
	@touch $@

.venv/test .venv/lint: .venv/%: .venv/product
	$(BIN)/pip install --quiet --editable ".[$*]"
	@touch $@
