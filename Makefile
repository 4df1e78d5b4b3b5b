PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin
CPP = $(wildcard mglm/kernels/cpp/*)
KERNELS = CMakeLists.txt $(CPP)

.PHONY: demo test lint docs benchmarks studies

demo: $(VENV)/.demo
	$(RUN)/python examples/two_costs.py

test: $(VENV)/.dev
	$(RUN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadgroup

lint: $(VENV)/.dev
	$(RUN)/ruff check .
	$(RUN)/ruff format --check .
	$(RUN)/mypy
	$(RUN)/lint-imports

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(RUN)/mkdocs build --strict

benchmarks studies: $(VENV)/.dev
	$(RUN)/python -m $@ $(ARGS)

$(RUN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml $(KERNELS) | $(RUN)/python
	$(RUN)/python -m pip install -q --no-compile -e ".[demo]"
	touch $@

# The plugin packages are built and installed as a user's would be, and found through their entry points.
$(VENV)/.dev: pyproject.toml $(KERNELS) $(wildcard plugins/*/pyproject.toml plugins/*/*.py) | $(RUN)/python
	$(RUN)/python -m pip install -q --no-compile -e ".[dev]"
	$(RUN)/python -m pip install -q --no-deps --force-reinstall $(addprefix ./,$(wildcard plugins/mglm-*))
	touch $@
