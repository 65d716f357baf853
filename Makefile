PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
BENCHMARKS ?= default_recipe msi_bands jasper regularisers models selection speed

.PHONY: demo test lint bench

demo: .venv/.demo
	sh examples/demo.sh examples/output

test: .venv/.dev
	$(BIN)/pytest -n auto --maxprocesses 4

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

bench: .venv/.dev
	@test -d "$(SCENES)" || { echo "Give a folder of reference cubes: make bench SCENES=FOLDER" >&2; exit 2; }
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py "$(SCENES)" || exit; done

.venv/.demo .venv/.dev: .venv/.%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
