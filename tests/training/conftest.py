import pytest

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
    folder = tmp_path_factory.mktemp("unbroken")
    return folder, run(train_command(folder), environment)


@pytest.fixture
def quick_train(world):
    """A smaller tiny.yaml inside this process, on the engine that starts at once."""

    def go(folder, *overrides, **options):
        train(load_config("tiny.yaml", [f"output_dir={folder}", *QUICK, *overrides]), world, **options)
        return folder

    return go
