PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PAPER := results/paper
PINS := $(PAPER)/requirements.txt

.PHONY: run test test-slow lint docs benchmarks paper

run: $(VENV)/.installed
	$(BIN)/simstudy run quick

# pip does not compile an editable install, and the tests start hundreds of Pythons.
test test-slow: $(VENV)/.test
	$(BIN)/python -m compileall -q simstudy designs estimators
	$(BIN)/pytest -n 2 -m "$(if $(filter test,$@),not slow,slow)"

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/python -P docs/tools/reference.py
	$(BIN)/mkdocs build --strict

benchmarks: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks

# Computes whatever the folder lacks, then its tables and figures. Delete it to start afresh.
paper: $(VENV)/.installed
	$(BIN)/simstudy run paper --out $(PAPER)
	test -f $(PINS) || $(BIN)/python -m pip freeze --exclude-editable > $(PINS)
	$(BIN)/simstudy table $(PAPER) $(TABLE1) --out $(PAPER)/table1.md
	$(BIN)/simstudy table $(PAPER) $(TABLE1) --out $(PAPER)/table1.tex
	$(BIN)/simstudy plot $(PAPER) --kind versus --x aml --y mlin --out $(PAPER)/figure1-left.png
	$(BIN)/simstudy plot $(PAPER) --kind versus --x aml_plus --y mlin_plus --out $(PAPER)/figure1-right.png
	$(BIN)/simstudy plot $(PAPER) --kind coverage --out $(PAPER)/coverage.png
	$(BIN)/simstudy compare $(PAPER) > $(PAPER)/comparison.txt

TABLE1 := --digits 2 $(addprefix --estimator ,dr_plugin aml aml_plus dr_oracle aml_auto)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ $(VENV)/.installed
