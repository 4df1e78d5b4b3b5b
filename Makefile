PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin
INSTALL = $(RUN)/uv pip install -q --python $(RUN)/python
CPP = $(wildcard mglm/kernels/cpp/*)
KERNELS = CMakeLists.txt $(CPP)
# Idle BLAS threads spin on the other workers' cores.
ONE_THREAD = OPENBLAS_NUM_THREADS=1
# `worksteal` keeps neighbouring tests, which share fits, together.
PYTEST = -m pytest -q -n auto --maxprocesses 4 --dist worksteal

# The tests start many processes, each of which would compile pandas and SciPy afresh.
unexport PYTHONDONTWRITEBYTECODE
# By default uv trusts only the certificates that it comes with.
export UV_SYSTEM_CERTS ?= 1

.PHONY: demo test quick coverage lint lint-kernels docs benchmarks studies

demo: $(VENV)/.demo
	$(RUN)/python examples/two_costs.py

test: $(VENV)/.dev
	$(ONE_THREAD) $(RUN)/python $(PYTEST)

quick: $(VENV)/.dev
	$(ONE_THREAD) $(RUN)/python $(PYTEST) -m "not slow"

coverage: $(VENV)/.dev
	$(RUN)/coverage erase
	$(ONE_THREAD) $(RUN)/coverage run $(PYTEST)
	$(RUN)/coverage combine -q
	$(RUN)/coverage report

lint: $(VENV)/.dev lint-kernels
	$(RUN)/ruff check .
	$(RUN)/ruff format --check .
	$(RUN)/mypy
	$(RUN)/lint-imports

lint-kernels: $(VENV)/.dev
	$(RUN)/clang-format --dry-run --Werror $(CPP)
	$(RUN)/clang-tidy --quiet mglm/kernels/cpp/module.cpp -- -std=c++17 -Wall -Wextra -DMGLM_MODULE=_baseline -DMGLM_LANES=2 \
		$$($(RUN)/python -c "import nanobind, sysconfig; print('-isystem', nanobind.include_dir(), '-isystem', sysconfig.get_path('include'))")

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(RUN)/mkdocs build --strict

benchmarks studies: $(VENV)/.dev
	$(RUN)/python -m $@ $(ARGS)

$(RUN)/python:
	$(PYTHON) -m venv $(VENV)

$(RUN)/uv: | $(RUN)/python
	$(RUN)/python -m pip install -q uv

$(VENV)/.demo: pyproject.toml $(KERNELS) | $(RUN)/python
	$(RUN)/python -m pip install -q --no-compile -e ".[demo]"
	touch $@

# The plugin packages are built and installed as a user's would be, and found through their entry points.
$(VENV)/.dev: pyproject.toml $(KERNELS) $(wildcard plugins/*/pyproject.toml plugins/*/*.py) | $(RUN)/uv
	$(INSTALL) --reinstall-package mglm -e ".[dev]"
	$(INSTALL) --no-deps --reinstall $(addprefix ./,$(wildcard plugins/mglm-*))
	touch $@
