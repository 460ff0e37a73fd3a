import functools
import gc
import json
import os
import socket
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import settings

from cero.garbage import loading_libraries, own_the_process

os.environ.update(
    HF_HUB_OFFLINE="1",
    VLLM_NO_USAGE_STATS="1",
    VLLM_HOST_IP="127.0.0.1",
    GLOO_SOCKET_IFNAME="lo",
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
)
if workers := os.environ.get("PYTEST_XDIST_WORKER_COUNT"):  # more threads than cores spin on each other
    os.environ["OMP_NUM_THREADS"] = str(max(1, len(os.sched_getaffinity(0)) // int(workers)))
# Commands under test start from this, not from what the engines in this process leave in os.environ.
CLEAN_ENVIRONMENT = dict(os.environ)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
own_the_process()


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    with loading_libraries():
        return (yield)


def pytest_collection_modifyitems(items):
    """Slow files go first, so that no worker is left with one while the others have nothing to do."""
    commands = Counter(item.path for item in items if "environment" in item.fixturenames)
    engines = {item.path for item in items if item.get_closest_marker("engines")}
    items.sort(key=lambda item: (-commands[item.path], item.path not in engines))


@pytest.fixture(scope="module", autouse=True)
def _earlier_objects_frozen():
    """DeepSpeed collects garbage whenever it starts ZeRO-3, and would walk through every library each time."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _torchs_own_linear_again():
    """ZeRO-3 swaps it for a slower one for good, under every later test's models and references."""
    import torch.nn.functional as functional

    before = functional.linear
    yield
    functional.linear = before


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("CERO_TEST_DATA")
    if not folder:
        pytest.skip("CERO_TEST_DATA is unset")
    return Path(folder)


@pytest.fixture(scope="session")
def world():
    """This process as a lone rank: on a GPU where there is one."""
    from cero.distributed.launch import prepare_environment
    from cero.distributed.world import join_world

    prepare_environment()
    return join_world(timeout_minutes=5)


@pytest.fixture(scope="session")
def model_folder(tmp_path_factory):
    """Gives the folder of a random two-layer model of a family, tied or not."""
    from tests.factories import save_random_model

    @functools.cache
    def folder(family="qwen3", tied=True):
        return save_random_model(tmp_path_factory.mktemp(family), family, tied)

    return folder


@pytest.fixture(scope="session")
def environment():
    return CLEAN_ENVIRONMENT


@pytest.fixture(scope="session")
def warm_environment(environment, tmp_path_factory):
    """Under it, a rank is a fork of a process that has the libraries loaded, which saves most of its start.

    A test of how a process starts, or of its children, takes `environment`. A lone rank needs `--nproc=1`.
    """
    import torch

    # Libraries settle on their device and their threads as they load.
    if torch.cuda.device_count() or "OMP_NUM_THREADS" not in environment:
        yield environment
        return
    warm, address = Path(__file__).parent / "warm", str(tmp_path_factory.mktemp("warm") / "socket")
    with socket.create_server(address, family=socket.AF_UNIX) as listener:
        command = [sys.executable, "-P", warm / "server.py", str(listener.fileno())]
        server = subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, pass_fds=[listener.fileno()]
        )
    with server:
        path = os.pathsep.join(filter(None, [str(warm), environment.get("PYTHONPATH")]))
        yield environment | {"CERO_TEST_FORKS": address, "PYTHONPATH": path}


@pytest.fixture(scope="session")
def agent(tmp_path_factory):
    """The path of a config, whose model calls `roll`."""
    from tests.envs.agent import ROWS, build_agent

    folder = tmp_path_factory.mktemp("agent")
    (folder / "rows.json").write_text(json.dumps(ROWS))
    config = {
        "extends": "tiny.yaml",
        "model": {"path": str(build_agent(folder / "model"))},
        "data": {"train": str(folder / "rows.json"), "max_prompt_tokens": 64},
        "allocator": {"name": "uniform", "budget": 160},
        "environment": {"max_turns": 3, "retry_seconds": 0},
        "rollout": {"engine": "transformers", "max_new_tokens": 64},
        "trainer": {"batch_rollouts": 32},
        "eval": {"sets": [], "samples": 2},
        "checkpoint": {"every_steps": 1},
    }
    (folder / "agent.yaml").write_text(json.dumps(config))
    return folder / "agent.yaml"
