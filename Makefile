PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

VERSION := $(shell sed -n 's/^__version__ = "\(.*\)"/\1/p' bids_mcm/__init__.py)
CORE_TESTS := tests/core/test_core.py tests/test_api.py tests/fitting/test_selection.py

# uv installs ten times as fast as pip, which steps in where uv cannot reach an index.
install = $(BIN)/pip install --quiet uv && $(BIN)/uv pip install --quiet --python $(BIN)/python --editable $(1) || \
    $(BIN)/pip install --quiet --editable $(1)
# uv compiles no bytecode, so Python must keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test kernels test-slow test-cpus lint image image-demo image-without-docker publish pins clean

demo: $(VENV)/.installed
	$(BIN)/python -m bids_mcm.demo demo-output

# The manual as a searchable site, site/index.html. A broken link or anchor fails it.
docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . site

# The kernels compile on one core while the other checks the code.
test: $(VENV)/.installed-dev
	$(MAKE) -j2 kernels lint docs
	$(BIN)/pytest -n 2 --dist loadscope --no-loadscope-reorder -m "not slow"

kernels: $(VENV)/.installed-dev
	$(BIN)/python container/compile_kernels.py --this-cpu

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadscope --no-loadscope-reorder -m slow

# The core's tests, compiled for AVX2 and for a CPU with no extensions.
test-cpus: $(VENV)/.installed-dev
	NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES= $(BIN)/pytest $(CORE_TESTS)
	NUMBA_CPU_NAME=generic $(BIN)/pytest $(CORE_TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile
	$(BIN)/check-jsonschema --builtin-schema vendor.circle-ci .circleci/config.yml

image:
	docker build --tag bids_mcm --build-arg VERSION=$(VERSION) --build-arg REVISION=$$(git rev-parse HEAD) .

image-demo:
	mkdir -p demo-output
	docker run --rm --read-only --tmpfs /tmp --network none --user $$(id -u):$$(id -g) \
	    --volume "$(CURDIR)/demo-output:/demo" --entrypoint python bids_mcm -m bids_mcm.demo /demo

image-without-docker:
	bash container/check_without_docker.sh

publish:
	test "$(TAG)" = "v$(VERSION)"
	for tag in $(VERSION) latest; do docker tag bids_mcm $(REPOSITORY):$$tag && docker push $(REPOSITORY):$$tag || exit; done

# The containers' versions: the newest that the package allows.
pins:
	folder=$$(mktemp -d) && $(PYTHON) -m venv $$folder && $$folder/bin/pip install --quiet '.[dask,validator]' && \
	    $$folder/bin/pip freeze --exclude bids_mcm > container/requirements.txt && rm -r $$folder

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(call install,.)
	touch $@

$(VENV)/.installed-dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(call install,'.[dev]')
	touch $@ $(VENV)/.installed

clean:
	rm -rf $(VENV) build demo-output site
