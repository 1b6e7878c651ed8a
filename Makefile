# make                        set up, then train, export, verify and report on simulated EEG
# make DATA=my/recordings MODEL=sccnet BOARD=nucleo-f446re ARGS="--sfreq 250"
# make train | export | flash-and-verify | report      one stage, on the folder RUN
# make setup | test | lint | bench

PYTHON ?= python3
DATA   ?=
MODEL  ?= eegnet
BOARD  ?=
RUN    ?= runs/$(MODEL)
ARGS   ?=
PACKAGES ?= -e '.[dev]'

BIN       := .venv/bin
INSTALLED := .venv/installed
ON_BOARD   = $(if $(BOARD),--board "$(BOARD)")
C_SOURCES  = $(shell find firmware tests host_tools export -name '*.[ch]' -o -name '*.cpp' -o -name '*.ino')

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
	@echo "Installing muforge and its Python packages into .venv, which takes a minute or more"
	@$(PYTHON) -m venv .venv
	@$(PYTHON) scripts/quietly.py $(BIN)/python -m pip install --no-compile -c constraints.txt $(PACKAGES)
	@# Faster than pip, which compiles on one core. Some packages ship files that are not meant to compile.
	@$(BIN)/python -m compileall -qq -j 0 -x '/tests?/' .venv train export host_tools >/dev/null 2>&1 || true
	@echo "Installed. To use the muforge command, run: source $(BIN)/activate"
	@touch $@
