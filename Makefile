# Each target makes its own environment in .venv. Only Python 3.11 or later is needed.
PYTHON ?= python3
VENV ?= .venv
# Further requirements for pip: make test VENV=.venv-newest PINS="--upgrade jax jaxlib"
PINS ?=
BIN := $(VENV)/bin
GPU_BIN := .venv-gpu/bin
# The tests start dozens of processes, and without bytecode each takes twice as long to import JAX.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all waiting lint docs wheel cutest speed methods training many-rows bounded stiff defaults models constrained libraries gpu-check gpu-program

demo: $(VENV)/with-demo
	$(BIN)/python examples/demo.py

# The workers share what they compile, for the length of one run.
test: ONLY := -m "not long"
test test-all: $(VENV)/with-test
	@$(BIN)/python -c "import sys, jax; print('Python', sys.version.split()[0], 'JAX', jax.__version__)"
	cache=$$(mktemp -d) && trap 'rm -r "$$cache"' EXIT && \
		JAX_COMPILATION_CACHE_DIR=$$cache JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.3 \
		$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(ONLY) $(ARGS)

lint: $(VENV)/with-test $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/with-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning docs site

# An environment that holds only what the wheel asks for.
wheel:
	folder=$$(mktemp -d) && trap 'rm -r "$$folder"' EXIT && $(PYTHON) -m venv $$folder && \
		$$folder/bin/python -m pip install --quiet --no-compile . && \
		$$folder/bin/python -I .ci/solve.py

# The benchmarks resume, write to results/, and take options: make speed ARGS="--device gpu"
cutest: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks.cutest $(ARGS)

speed: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks.workloads --reports workloads preconditioners $(ARGS)
	$(BIN)/python -m benchmarks.plain $(ARGS)
	$(BIN)/python -m benchmarks.scaling $(ARGS)

waiting: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks.scaling --waiting $(ARGS)

methods: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks.methods $(ARGS)

training: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks.training $(ARGS)

many-rows: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks.many_rows $(ARGS)

bounded: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks.bounded $(ARGS)
	$(BIN)/python -m benchmarks.workloads --reports bounded-speed $(ARGS)

stiff: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks.stiff $(ARGS)

defaults: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks.defaults $(ARGS)
	$(BIN)/python -m benchmarks.invariance
	$(BIN)/python -m benchmarks.raw

models: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks.models $(ARGS)
	$(BIN)/python -m benchmarks.drop_in

constrained: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks.constrained $(ARGS)
	$(BIN)/python -m benchmarks.manifolds

libraries: $(VENV)/with-benchmarks $(VENV)/with-libraries
	$(BIN)/python -m benchmarks.libraries $(ARGS)

# Installs JAX for CUDA apart from the tests. To rehearse: make gpu-check JAX=jax ARGS="--device cpu"
JAX ?= jax[cuda12]
gpu-check:
	$(PYTHON) -m venv .venv-check
	.venv-check/bin/python -m pip install --quiet --editable . "$(JAX)"
	.venv-check/bin/python -m benchmarks.gpu_check $(ARGS)

# Needs Linux and no GPU. JAX's CUDA plugin would reach the tests, so it goes in .venv-gpu.
gpu-program: .venv-gpu/with-plugin
	$(GPU_BIN)/python -m benchmarks.gpu_program $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]" $(PINS)
	touch $@

# The plugin must have the version of the jaxlib that was installed.
.venv-gpu/with-plugin: pyproject.toml
	$(PYTHON) -m venv .venv-gpu
	$(GPU_BIN)/python -m pip install --quiet --no-compile --editable .
	$(GPU_BIN)/python -m pip install --quiet --no-compile nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12 \
		"jax-cuda12-plugin==$$($(GPU_BIN)/python -c 'import jaxlib.version as v; print(v.__version__)')"
	touch $@
