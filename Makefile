PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-slow lint check-wheel check-git docs surface bench

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@ .venv/runnable

.venv/runnable: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

demo: .venv/runnable
	$(BIN)/python examples/demo.py

# These tests spend their time compiling, so they skip machine-code optimisation. The slow ones do not.
test: install
	XLA_FLAGS=--xla_backend_optimization_level=0 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile -m 'not slow'

test-slow: install
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-wheel: install
	tools/check_install.sh wheel $(PYTHON)

check-git:
	tools/check_install.sh git $(PYTHON)

docs: install
	$(BIN)/mkdocs build
	@echo Open site/index.html

surface: install
	$(BIN)/python -m tools.surface

bench: install
	$(BIN)/python -m benchmarks
