PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PROTOS := $(wildcard proto/exchanged/v1/*.proto)

# $(call protoc,DIR) writes the Python code for proto/ below DIR.
protoc = PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m grpc_tools.protoc -Iproto \
	--python_out=$(1) --mypy_out=quiet:$(1) $(PROTOS) && \
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m grpc_tools.protoc -Iproto \
	--grpc_python_out=$(1) --mypy_grpc_out=quiet:$(1) $(shell grep -l '^service' $(PROTOS))

.PHONY: run install test simulate power-cuts interop rabbitmq lint record generate bench bench-bystander bench-scale bench-cluster soak clean

run: $(VENV)/.runtime  ## Start the broker; flags go in ARGS
	exec $(BIN)/exchanged serve $(ARGS)

install: $(VENV)/.runtime  ## Set up .venv without starting anything

test: $(VENV)/.dev  ## The tests that need only Python
	$(BIN)/pytest --ignore=tests/interop --numprocesses=2 --dist=loadfile $(ARGS)

simulate: $(VENV)/.dev  ## The seeded simulation at length; ARGS takes --seed, --seeds and --steps
	$(BIN)/python -m tests.simulation $(ARGS)

power-cuts: $(VENV)/.dev  ## Start on 1,000 states that a power cut could leave; needs strace; ARGS takes --cuts and --seed
	$(BIN)/python -m tests.power $(ARGS)

interop: $(VENV)/.dev  ## The tests that need the packages in ops/debian-packages.txt, or a package index
	$(BIN)/pytest tests/interop $(ARGS)

rabbitmq:  ## Install the RabbitMQ that interop and the benchmarks compare with; needs micromamba
	$(PYTHON) -m ops.bench.rabbitmq_package

lint: $(VENV)/.dev  ## Style, types, the API's rules, and whether generated code is current
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/buf lint proto
	$(BIN)/buf format --diff --exit-code proto
	rm -rf build/generated && mkdir -p build/generated
	$(call protoc,build/generated)
	diff -r -x __pycache__ -x __init__.py build/generated/exchanged/v1 exchanged/v1

record: $(VENV)/.dev  ## At a release, add what is new to the record that `make test` guards
	$(BIN)/python -m tests.release --extend

generate: $(VENV)/.dev  ## Rewrite the Python and Go code for proto/; needs ops/debian-packages.txt
	rm -f exchanged/v1/*_pb2*
	$(call protoc,.)
	$(BIN)/python -m tests.interop.go

bench: $(VENV)/.dev  ## Measure beside RabbitMQ and JetStream; needs ops/debian-packages.txt
	$(BIN)/python -m ops.bench $(ARGS)

bench-bystander: $(VENV)/.dev  ## Measure how long one client waits during another's heaviest requests
	$(BIN)/python -m ops.bench.bystander $(ARGS)

bench-scale: $(VENV)/.dev  ## Measure memory, restarts and lateness under a large backlog
	$(BIN)/python -m ops.bench.scale $(ARGS)

bench-cluster: $(VENV)/.dev  ## Measure a cluster's takeovers and rates; needs ops/debian-packages.txt
	$(BIN)/python -m ops.bench.cluster $(ARGS)

soak: $(VENV)/.dev  ## Half an hour of steady load; needs ops/debian-packages.txt
	$(BIN)/python -m ops.bench.soak $(ARGS)

clean:  ## Remove what make built; the broker's data stays
	rm -rf $(VENV) build dist $(addprefix clients/node/,node_modules dist src/generated)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("exchanged needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.runtime
