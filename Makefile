PYTHON ?= python3
BASE ?= main
BIN := .venv/bin
PIP_INSTALL := $(BIN)/python -m pip install --quiet --no-compile
PYTEST := $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal
# Many tests start a process, which without saved bytecode would compile every library that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint docs quick-benchmarks regress wheel installs newest

demo: .venv/plot
	$(BIN)/nnlsfast demo --overwrite -o demo.png

# Kernels that many tests need are compiled first, so that no two workers compile one. Idle BLAS threads would spin.
test: .venv/test
	$(BIN)/nnlsfast compile nnls deconvolve
	OPENBLAS_NUM_THREADS=1 $(PYTEST) -m "not slow"

test-all: .venv/dev test
	$(BIN)/nnlsfast compile methods
	OPENBLAS_NUM_THREADS=1 $(PYTEST) -m slow

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev
	$(BIN)/mkdocs build --strict

quick-benchmarks: .venv/dev
	$(BIN)/python asv_benchmarks/quick.py

regress: .venv/dev
	$(BIN)/python asv_benchmarks/regress.py $(BASE)

# Building compiles every kernel, with no C compiler. It takes minutes, so `newest` and `installs` share one wheel.
wheel: build/wheel/stamp
build/wheel/stamp: pyproject.toml hatch_build.py $(shell git ls-files src 2> /dev/null) | $(BIN)/python
	rm -rf build/wheel
	CC=false CXX=false $(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir build/wheel .
	touch $@

newest: wheel
	.ci/newest

installs: .venv/dev wheel
	.ci/installs

$(BIN)/python:
	$(PYTHON) -m venv .venv

# A stamp for each extra that is installed. An isolated build would install Numba and SciPy, which only a wheel needs.
.venv/plot .venv/test .venv/dev: .venv/%: pyproject.toml | $(BIN)/python
	$(PIP_INSTALL) hatchling editables
	$(PIP_INSTALL) --no-build-isolation --editable ".[$*]"
	touch $@
