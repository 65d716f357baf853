PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
LOWEST ?= .venv-lowest
BENCHMARKS ?= real_pairs features uses worst_case materials same_place coregistration_alone default_recipe ablation sensor_effects verdict msi_bands jasper core_start regularisers models selection speed

.PHONY: demo test test-lowest test-browser lint bench

demo: .venv/.demo
	sh examples/demo.sh examples/output

test: .venv/.dev
	$(BIN)/pytest -n auto --maxprocesses 4

test-lowest: $(LOWEST)/.dev
	$(LOWEST)/bin/pytest -n auto --maxprocesses 4

test-browser: .venv/.dev .venv/.browser
	$(BIN)/pytest tests/browser

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

bench: .venv/.dev
	@test -d "$(SCENES)" || { echo "Give a folder of reference cubes: make bench SCENES=FOLDER" >&2; exit 2; }
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py "$(SCENES)" $(if $(PAIRS),"$(PAIRS)") || exit; done

.venv/.browser .venv/.demo .venv/.dev: .venv/.%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

# Every "name>=version" in pyproject.toml, at exactly that version.
$(LOWEST)/.dev: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n 's/.*"\([a-z][^"]*\)>=\([0-9.]*\)".*/\1==\2/p' pyproject.toml > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --requirement $(LOWEST)/pins.txt --editable '.[dev]'
	touch $@
