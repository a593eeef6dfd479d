# Needs Python 3.11 or later and make. Everything is installed into .venv.
PYTHON ?= python3
BIN := .venv/bin
# Tests start many processes, and without cached bytecode each would compile JAX's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test examples lint lock

demo: .venv/installed
	$(BIN)/civa demo --out civa-demo --overwrite

test: .venv/installed
	$(BIN)/pytest -n 2 --dist worksteal -m "not example"

# The code blocks of the README and docs, the notebooks, the experiments' quick modes, and the
# slow tests.
examples: .venv/installed
	$(BIN)/pytest -n 2 --dist worksteal -m example

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lock: .venv/installed
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file requirements-dev.lock

# Compiling every package is slow; the import compiles the modules that are used.
.venv/installed: pyproject.toml requirements-dev.lock
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-deps --no-compile --requirement requirements-dev.lock
	$(BIN)/pip install --quiet --no-deps --editable .
	$(BIN)/python -c "import civa_jax.fmri.pipeline"
	touch $@
