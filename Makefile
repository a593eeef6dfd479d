# Needs Python 3.11 or later and make. Everything is installed into .venv. For a second Python:
#     make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := pytest -n 2 --dist worksteal
# Tests start many processes, and without cached bytecode each would compile JAX's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test examples colab pure notebooks docs lint lock

demo: $(VENV)/installed
	$(BIN)/civa demo --out civa-demo --overwrite

test: $(VENV)/installed
	$(BIN)/$(PYTEST) -m "not example and not colab"

# The code blocks of the README and docs, the notebooks, the experiments' quick modes, and the
# slow tests. ONLY names some of them.
examples: $(VENV)/installed
	$(BIN)/$(PYTEST) -m example $(ONLY)

# Colab's packages, on its Python. The notebooks install this package beside them, as they do
# there. Then the core's tests run on that JAX, which is the oldest that we allow.
COLAB_PYTHON ?= python3.13
COLAB_VERSIONS := tests/data/colab-versions.txt
colab: $(VENV)/installed
	$(COLAB_PYTHON) -m venv --clear .venv-colab
	.venv-colab/bin/pip install --quiet --no-compile --requirement $(COLAB_VERSIONS)
	$(BIN)/$(PYTEST) -m colab tests/test_notebooks.py
	.venv-colab/bin/pip install --quiet --no-compile --constraint $(COLAB_VERSIONS) --editable . \
		beartype hypothesis pytest pytest-timeout pytest-xdist
	.venv-colab/bin/$(PYTEST) -m "not example" tests/core tests/fitting tests/studies

# The manual's install line for civa_jax.pure alone, and the study in its docstring.
pure:
	$(PYTHON) -m venv --clear .venv-pure
	.venv-pure/bin/pip install --quiet --no-compile --constraint requirements-dev.lock \
		jax optax chex numpy jaxtyping
	.venv-pure/bin/pip install --quiet --no-deps .
	.venv-pure/bin/python -P -c "import doctest, sys; from civa_jax import pure; \
		found = doctest.testmod(pure); sys.exit(found.failed or not found.attempted)"

notebooks: $(VENV)/installed
	PATH="$(abspath $(BIN)):$$PATH" python notebooks/refresh.py

docs: $(VENV)/installed
	rm -rf build/manual build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/manual
	@echo "Open build/manual/index.html"

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lock: $(VENV)/installed
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file requirements-dev.lock

# Compiling every package is slow; the import compiles the modules that are used.
$(VENV)/installed: pyproject.toml requirements-dev.lock
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-deps --no-compile --requirement requirements-dev.lock
	$(BIN)/pip install --quiet --no-deps --editable .
	$(BIN)/python -c "import civa_jax.fmri.pipeline"
	touch $@
