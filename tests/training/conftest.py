import os
import pickle

import pytest
from filelock import FileLock

from cero.config import load_config
from cero.training.start import train
from tests.commands import run, train_command

QUICK = [
    "rollout.engine=transformers",
    "data.arithmetic.train_size=12",
    "data.arithmetic.eval_size=6",
    "trainer.batch_rollouts=80",
    "checkpoint.every_steps=2",
]


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory, environment):
    """tiny.yaml as shipped, on vLLM: its folder and what it printed."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own  # one worker runs it for all
    outcome = shared / "unbroken.pickle"
    with FileLock(shared / "unbroken.lock"):
        if not outcome.exists():
            folder = tmp_path_factory.mktemp("unbroken")
            outcome.write_bytes(pickle.dumps((folder, run(train_command(folder), environment))))
    return pickle.loads(outcome.read_bytes())


@pytest.fixture
def quick_train(world):
    """A smaller tiny.yaml inside this process, on the engine that starts at once."""

    def go(folder, *overrides, **options):
        train(load_config("tiny.yaml", [f"output_dir={folder}", *QUICK, *overrides]), world, **options)
        return folder

    return go
