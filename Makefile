# make                        set up, then train, export, verify and report on simulated EEG
# make DATA=my/recordings MODEL=sccnet BOARD=nucleo-f446re ARGS="--sfreq 250"
# make train | export | flash-and-verify | report      one stage, on the folder RUN
# make test | lint | bench

PYTHON ?= python3
DATA   ?=
MODEL  ?= eegnet
BOARD  ?=
RUN    ?= runs/$(MODEL)
ARGS   ?=

BIN       := .venv/bin
INSTALLED := .venv/installed
ON_BOARD   = $(if $(BOARD),--board "$(BOARD)")
C_SOURCES  = $(shell find firmware tests host_tools export -name '*.[ch]' -o -name '*.cpp')

.PHONY: run train export flash-and-verify report test lint bench trained setup tools test-tools
.NOTPARALLEL:

run: setup
	$(BIN)/muforge run $(DATA) --model "$(MODEL)" --out "$(RUN)" $(ON_BOARD) $(ARGS)

train: setup
	$(BIN)/muforge train $(DATA) --model "$(MODEL)" --out "$(RUN)" $(ARGS)

export: trained
	$(BIN)/muforge export "$(RUN)" $(ON_BOARD) $(ARGS)

flash-and-verify: trained
	@test -f "$(RUN)/model.tflite" || $(BIN)/muforge export "$(RUN)" $(ON_BOARD)
	$(BIN)/muforge verify "$(RUN)" $(ON_BOARD) $(ARGS)

report: setup
	$(BIN)/muforge report "$(RUN)"

trained: setup
	@test -f "$(RUN)/run.json" || $(BIN)/muforge train $(DATA) --model "$(MODEL)" --out "$(RUN)"

test: test-tools $(INSTALLED)
	$(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal $(ARGS)

lint: tools $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports
	@$(BIN)/clang-format --dry-run --Werror $(C_SOURCES)

bench: setup
	$(BIN)/python -m benchmarks.speed $(ARGS)

setup: tools $(INSTALLED)

tools:
	@$(PYTHON) scripts/install_tools.py

test-tools:
	@$(PYTHON) scripts/install_tools.py --tests

$(INSTALLED): pyproject.toml constraints.txt
	@echo "Installing muforge and its Python packages into .venv"
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	@touch $@
