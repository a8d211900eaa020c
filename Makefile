PYTHON ?= python3
BIN := .venv/bin
BUILT_FROM := pyproject.toml $(wildcard distla/_kernels/compiled/*.[ch])
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python --reinstall-package distla
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q
WAITING := tests/cluster/test_time_limits.py tests/cluster/test_real_slurm.py tests/test_packaging.py
# Containers often set this, and each of the tests' many processes would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-main test-waiting lint docs benchmark clean

# Each stamp installs what its targets need, and again when the dependencies or the C loops change.
$(BIN)/uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

.venv/.core: $(BUILT_FROM) | $(BIN)/uv
	$(INSTALL) --editable .
	touch $@

.venv/.dev: $(BUILT_FROM) | $(BIN)/uv
	$(INSTALL) --editable ".[dev]"
	touch $@ .venv/.core

demo: .venv/.core
	$(BIN)/distla generate power-law demo/X.zarr --rows 200000 --columns 500 --exponent 2 --overwrite
	$(BIN)/distla svd demo/X.zarr --tol 1e-3 --out demo/result.zarr --workers 2 --overwrite
	$(BIN)/distla verify demo/result.zarr demo/X.zarr

# Tests that mostly wait, for Slurm or for downloads, do so beside the others.
test: .venv/.dev
	$(MAKE) --no-print-directory --jobs=2 --keep-going test-main $(if $(PYTEST_FLAGS),,test-waiting)

# Two test processes with one BLAS thread each: the matrices are small, and the tests many.
test-main: .venv/.dev
	$(PYTEST) -n 2 --dist loadfile $(WAITING:%=--ignore %) $(PYTEST_FLAGS)

test-waiting: .venv/.dev
	$(PYTEST) -p no:cacheprovider $(WAITING)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs site

benchmark: .venv/.dev
	$(BIN)/python -m workflows.benchmarks

clean:
	rm -rf .venv demo dist site docs/reference distla/_kernels/compiled/*.so.1
