PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs benchmarks

demo: .venv/.has-all
	$(BIN)/torchstls demo

test: .venv/.has-dev
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.has-docs
	$(BIN)/mkdocs build

benchmarks: .venv/.has-benchmarks
	$(BIN)/python -m benchmarks

# Installs the project with the extra that the stamp file names.
.venv/.has-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
