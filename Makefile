PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
DEMO := $(BIN)/fleetlqr run examples/demo.toml --overwrite
# The paper's method, with models to start from, and more exploration in the first epoch.
PAPER := --set learning.method=rcsi --set learning.warm_start=0.03 \
	--set learning.first_exploration=1

.PHONY: docs reference results demo demo-picture test slow-test browser-test compose-test release-test lint scorecard speed plants standing proto clean

demo: $(VENV)/.runtime
	$(DEMO) $(PAPER) --set learning.aggregator=mean --out runs/demo/rcsi-mean
	$(DEMO) $(PAPER) --set learning.aggregator=trimmed-mean --out runs/demo/rcsi-trimmed-mean
	$(DEMO) --out runs/demo/rcsi-plus
	@echo
	@$(BIN)/fleetlqr report runs/demo/rcsi-mean runs/demo/rcsi-trimmed-mean runs/demo/rcsi-plus \
		--out runs/demo/report.html

demo-picture: $(VENV)/.dev demo
	$(BIN)/python benchmarks/first_picture.py runs/demo/report.html docs/pictures/demo.png

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal

slow-test: $(VENV)/.dev
	$(BIN)/pytest -m slow --numprocesses 2 --dist worksteal

browser-test: $(VENV)/.dev
	$(BIN)/pytest -m browser tests/web

compose-test: $(VENV)/.dev
	$(BIN)/pytest -m compose tests/compose

release-test: $(VENV)/.dev
	$(BIN)/pytest -m release tests/promises/test_installs.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --nitpicky docs docs/_build

reference: $(VENV)/.dev
	$(BIN)/python docs/reference_pages.py

results: $(VENV)/.simulators
	$(BIN)/python benchmarks/scorecard.py --whole --store
	$(BIN)/python benchmarks/results.py --measure all

# For example: make scorecard SCORECARD="--only loops plants --whole"
scorecard: $(VENV)/.simulators
	$(BIN)/python benchmarks/scorecard.py $(SCORECARD)

speed: $(VENV)/.dev .venv-flower/.installed
	$(BIN)/python benchmarks/speed.py --flower .venv-flower/bin/python

plants: $(VENV)/.simulators
	$(BIN)/python benchmarks/real_plants.py

standing: $(VENV)/.simulators
	$(BIN)/python benchmarks/standing.py

# Generated code demands a protobuf as new as its generator, so that is the oldest that is supported.
proto:
	$(PYTHON) -m venv .venv-protoc
	.venv-protoc/bin/pip install --quiet grpcio-tools==1.70.0
	.venv-protoc/bin/python -m grpc_tools.protoc --proto_path=proto --python_out=common --pyi_out=common \
		fleetlqr/v1/federation.proto

clean:
	rm -rf docs/_build $(VENV) .venv-flower .venv-protoc dist .mypy_cache .ruff_cache .pytest_cache .hypothesis .import_linter_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fleetlqr needs Python 3.11 or later: name one with make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing fleetlqr into $(VENV). The first time, this takes about a minute."
	$(INSTALL) --editable '.[web]'
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing fleetlqr and its development tools into $(VENV). This takes a few minutes."
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.runtime

# RotorPy asks for PyTorch and more, which its equations do not need.
$(VENV)/.simulators: $(VENV)/.dev
	$(INSTALL) --editable '.[simulators]'
	$(INSTALL) --no-deps rotorpy
	@touch $@

# Flower pins its own gRPC and protobuf, so it gets an environment of its own.
.venv-flower/.installed:
	$(PYTHON) -m venv .venv-flower
	.venv-flower/bin/pip install --quiet flwr==1.42.0
	@touch $@
