"""A checkpoint's pickles run no code, whoever reads them."""

import pytest
import torch

from cero.errors import UserError
from cero.learner.grpo import Learner
from cero.learner.saved import saved_model
from cero.models.source import open_model
from tests.factories import make_config

pytestmark = pytest.mark.engines


class MakesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(
    ("stage", "file", "readers"),
    [
        (1, "*model_states.pt", ["resume", "export"]),
        (2, "*optim_states.pt", ["resume", "reshard"]),
        (3, "*optim_states.pt", ["resume", "export"]),
    ],
)
def test_a_checkpoint_that_would_run_code_is_refused(world, model_folder, tmp_path, stage, file, readers):
    config = make_config(model_folder(), "model.dtype=bfloat16", f"learner.zero_stage={stage}")
    source = open_model(config.model)
    learner = Learner(config, source, world)
    other = Learner(
        make_config(model_folder(), "model.dtype=bfloat16", "learner.zero_stage=1"), source, world
    )
    reads = {
        "resume": lambda: learner.policy.load(tmp_path),
        "reshard": lambda: other.policy.load(tmp_path),
        "export": lambda: saved_model(tmp_path, config, source),
    }
    learner.policy.save(tmp_path)
    for reader in readers:
        reads[reader]()
    [path], marker = (tmp_path / "learner").glob(file), tmp_path / "marker"
    torch.save(torch.load(path, weights_only=False) | {"more": MakesAFile(marker)}, tmp_path / "changed")
    (tmp_path / "changed").replace(path)
    for reader in readers:
        with pytest.raises(UserError, match="loading it could run code"):
            reads[reader]()
    assert not marker.exists()
    learner.close()
    other.close()
