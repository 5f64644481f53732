# Every target makes the environment that it needs in .venv. Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
INSTALL ?= $(BIN)/python -m pip install
EXPERIMENTS := coverage table1 table2 table3 table4 table5 alternatives series interrupted shocks families varying time_effects
FLIGHT_TERMS := miles_1000 + jfk + lga + afternoon + evening + weekend + precip + low_visibility

.PHONY: demo test test-lowest lint bench bench-200m studies study-tables

demo: .venv/has-formats
	$(BIN)/longseq fit

# Without bytecode, each process that a test starts would compile its imports afresh.
test: .venv/has-test
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

test-lowest: | $(BIN)/python
	.ci/lowest

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	.ci/typecheck

bench: .venv/has-bench
	PYTHONDONTWRITEBYTECODE= $(BIN)/python benchmarks/speed.py

# This takes a quarter of an hour, and 35 GB of disk.
bench-200m: .venv/has-bench
	PYTHONDONTWRITEBYTECODE= $(BIN)/python benchmarks/beyond_memory.py

# These take hours. Each carries on from where it stopped; delete runs/studies to start afresh.
studies: .venv/has-formats
	for name in $(EXPERIMENTS); do \
	    $(BIN)/longseq study experiment=$$name output=runs/studies/$$name || exit; \
	    cp runs/studies/$$name/summary.csv benchmarks/results/$$name.csv; \
	done
	for outcome in cancelled late60; do \
	    $(BIN)/longseq study experiment=placebo data=flights "model.formula=$$outcome ~ $(FLIGHT_TERMS)" \
	        output=runs/studies/placebo_$$outcome || exit; \
	    cp runs/studies/placebo_$$outcome/summary.csv benchmarks/results/placebo_$$outcome.csv; \
	done
	cd runs/studies && $(abspath $(BIN))/python $(CURDIR)/examples/flight_totals.py
	$(BIN)/longseq study experiment=placebo data=file data.path=runs/studies/flight_totals.csv \
	    "model.formula=cancelled ~ weekend + precip + low_visibility" model.time=date model.exposure=flights \
	    "study.only=[row,shared_spells,step]" output=runs/studies/placebo_totals
	cp runs/studies/placebo_totals/summary.csv benchmarks/results/placebo_totals.csv
	$(MAKE) study-tables

study-tables: .venv/has-formats
	$(BIN)/python benchmarks/paper_tables.py
	$(BIN)/python benchmarks/coverage_tables.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing longseq[$*] into .venv"
	$(INSTALL) --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
