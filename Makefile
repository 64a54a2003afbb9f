# Each target works alone in a fresh clone. docs/development.md describes them.

PYTHON ?= python3
WORKERS ?= 2

# The default environment is made and kept current here. One named by VENV=... is used as it is.
ifndef VENV
VENV := .venv
BUILDERS := .venv/builders.installed
ENVIRONMENT := .venv/requirements.installed
TOOLS := .venv/requirements-dev.installed
endif

BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
# Ninja would try to join a job server whose pipes do not survive the way through setup.py.
unexport MAKEFLAGS
pytest = OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 "$(1)/pytest" -q -n $(WORKERS) --dist worksteal

.PHONY: build modules demo test lint sanitize packaging benchmark wheel-check
.PHONY: docs wheel test-accelerate test-arm
.PHONY: test-latest latest-torch cuda-check cuda-resources cuda-runner clean
.PHONY: test-operators test-libraries

build: $(ENVIRONMENT) modules

# The modules need no torch, so a parallel make compiles them while it installs that.
modules: $(BUILDERS)
	"$(BIN)/python" setup.py --quiet build_ext --inplace

demo: build
	PYTHONPATH=. "$(BIN)/python" examples/demo.py

test: build
	$(call pytest,$(BIN)) $(ARGS)

# The modules do not link against torch, so what lies below the Python layers is not run again.
BELOW := cuda examples kernels eigh/test_eigh_spectra.py qr/test_qr_tall.py
test-latest: modules latest-torch
	$(call pytest,.venv-latest/bin) --one-kernel $(BELOW:%=--ignore=tests/%) $(ARGS)

# torch's database of operators imports expecttest.
build/opinfo: | $(ENVIRONMENT)
	"$(BIN)/python" -m pip install --quiet --no-deps --target $@ expecttest

test-operators: build build/opinfo
	PYTHONPATH=build/opinfo $(call pytest,$(BIN)) tests/external/check_opinfo.py $(ARGS)

# The libraries get an environment of their own, so that they cannot move the pinned versions.
test-libraries: modules
	test -x build/libraries/bin/pip || $(PYTHON) -m venv build/libraries
	build/libraries/bin/python -m pip install --quiet -r requirements.txt -r tests/external/libraries.txt
	$(call pytest,build/libraries/bin) tests/external/check_libraries.py $(ARGS)

# The torch that `pip install .` would pick today. Only the tools of the tests are pinned.
latest-torch:
	test -x .venv-latest/bin/pip || $(PYTHON) -m venv .venv-latest
	.venv-latest/bin/python -c "import tomllib; \
	  print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
	  > .venv-latest/wanted.txt
	grep -E '^(pytest|pytest-xdist|mpmath|matplotlib|tqdm)==' requirements.txt >> .venv-latest/wanted.txt
	.venv-latest/bin/python -m pip install --quiet --upgrade -r .venv-latest/wanted.txt
	.venv-latest/bin/python -m pip freeze | grep '^torch'

test-accelerate: build build/opinfo
	PYTHONPATH=build/opinfo "$(BIN)/pytest" -q tests/external/check_accelerate.py $(ARGS)

test-arm: build
	bash scripts/check_arm.sh $(ARGS)

docs: $(TOOLS)
	"$(BIN)/python" -m mkdocs build

wheel: $(TOOLS)
	bash scripts/build_wheel.sh

lint: $(TOOLS)
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	find csrc tests -name '*.h' -o -name '*.cpp' -o -name '*.cu' -o -name '*.cuh' \
	  | xargs "$(BIN)/clang-format" --dry-run --Werror
	"$(BIN)/mypy"

sanitize: $(ENVIRONMENT)
	bash .ci/sanitize $(ARGS)

packaging: $(TOOLS)
	bash .ci/packaging

benchmark: build
	"$(BIN)/python" -c "import tomllib; \
	  extras = tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']; \
	  print(*extras['benchmark'], *extras['peers'], sep='\n')" > build/extras.txt
	"$(BIN)/python" -m pip install --quiet -c requirements.txt -r build/extras.txt
	"$(BIN)/python" -m benchmarks $(ARGS)

wheel-check: $(TOOLS)
	bash scripts/check_wheel.sh "$(BIN)/python"

cuda-check: build $(TOOLS)
	"$(BIN)/python" scripts/cuda_resources.py --check

cuda-resources: build $(TOOLS)
	"$(BIN)/python" scripts/cuda_resources.py $(ARGS)

# The tests would build this themselves, but with one of their processes idle.
cuda-runner: build
	PYTHONPATH=. "$(BIN)/python" tests/cuda/host_runner.py

clean:
	rm -rf build dist *.egg-info torch_utp/*.so

.venv/builders.installed: requirements.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' \
	  || { echo "The pinned versions need Python 3.11 or later: make PYTHON=python3.11"; exit 1; }
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	.venv/bin/python -m pip install -c $< cmake ninja pybind11 setuptools
	touch $@

.venv/requirements.installed: requirements.txt .venv/builders.installed
	.venv/bin/python -m pip install -r $<
	touch $@

.venv/requirements-dev.installed: requirements-dev.txt .venv/requirements.installed
	.venv/bin/python -m pip install -r $<
	touch $@
