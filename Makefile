VENV ?= .venv
WORKERS ?= 2
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
BENCH_INSTALLED := $(VENV)/.bench-installed
MODELS_INSTALLED := $(VENV)/.models-installed

.PHONY: setup demo test model-test join-test seed-test lint bench study kill-test slurm-test docker docker-test package-test agents-test \
	gpu-test simulated-test

setup: $(INSTALLED)

$(INSTALLED): pyproject.toml scripts/install.sh scripts/cpu-overrides.txt
	scripts/install.sh $(VENV) dev,tools
	touch $@

$(BENCH_INSTALLED): $(INSTALLED)
	scripts/install.sh $(VENV) bench
	touch $@

$(MODELS_INSTALLED): $(INSTALLED)
	scripts/install.sh $(VENV) models
	touch $@

demo: setup
	$(BIN)/cero-train --config demo.yaml

# Under PYTHONDONTWRITEBYTECODE, each process that the tests start would otherwise compile cero anew.
test: setup
	$(BIN)/python -m compileall -q cero
	$(BIN)/pytest --numprocesses=$(WORKERS) --dist=loadfile --no-loadscope-reorder

model-test: $(MODELS_INSTALLED)
	$(BIN)/python -m tests.models.sweep --output $$(mktemp -d)
	$(BIN)/pytest -m families

join-test: setup
	OMP_NUM_THREADS=1 $(BIN)/pytest tests/joins -m "joins or not joins"

seed-test: setup
	scripts/seed_test.sh $(VENV)

lint: setup
	$(BIN)/ruff check --no-cache .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	find scripts docker .ci -type f \( -name '*.sh' -o -name '*.sbatch' -o -name run \) -exec shellcheck -x {} +
	$(BIN)/hadolint docker/Dockerfile

bench: $(BENCH_INSTALLED)
	$(BIN)/python -m benchmarks.speed

study: setup
	$(BIN)/python -m benchmarks.study --afresh --output runs/study-afresh

kill-test: setup
	$(BIN)/python -m scripts.kill_test

slurm-test: setup
	scripts/slurm/loopback_test.sh $(VENV)
	scripts/two_hosts_test.sh $(VENV)

docker:
	docker build --file docker/Dockerfile --tag cero .

docker-test:
	docker/cpu_build_test.sh

package-test: setup
	scripts/package_test.sh $(VENV)

agents-test: setup
	$(BIN)/python -m scripts.agents_test

# It installs nothing, so that it runs on a node without a network. Without a venv it takes the python on the path.
gpu-test:
	PATH="$(BIN):$$PATH" HF_HUB_OFFLINE=1 python -m scripts.gpu_test

simulated-test: setup
	$(BIN)/pytest --numprocesses=$(WORKERS) tests/simulated -m "shapes or not shapes"
	scripts/cuda_wheel_test.sh
