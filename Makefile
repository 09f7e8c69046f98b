PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin

.PHONY: demo test test-slow lint benchmark gpu

$(VENV)/installed-%: pyproject.toml
	test -x "$(BIN)/python" || $(PYTHON) -m venv "$(VENV)"
	"$(BIN)/python" -m pip install --quiet --editable ".[$*]"
	touch "$@"

demo: $(VENV)/installed-ase
	mkdir -p demo
	"$(BIN)/jaxhisd" explore muller-brown --plot demo/landscape.png --report demo/landscape.html
	cd demo && "$(BIN)/python" ../examples/basins.py
	@echo "Wrote demo/landscape.png, demo/landscape.html and demo/basins.png"

# Each worker compiles on one core and can take several GB, so there are at most four.
PYTEST = "$(BIN)/python" -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile
MARKS ?= thorough or slow

test: $(VENV)/installed-test
	$(PYTEST)

test-slow: $(VENV)/installed-test
	$(PYTEST) -m "$(MARKS)"

lint: $(VENV)/installed-dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

benchmark: $(VENV)/installed-ase
	"$(BIN)/python" -m benchmarks all

# It installs nothing, since a GPU's machine often has its own JAX and no network.
OUT ?= .
GPU_PYTHON ?= $(if $(wildcard $(VENV)/bin/python),$(BIN)/python,$(PYTHON))

gpu:
	"$(GPU_PYTHON)" -m benchmarks.gpu --output "$(OUT)/gpu.json"
