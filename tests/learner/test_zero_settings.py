from types import SimpleNamespace

import pytest
import torch

from cero.learner.zero import ZeroModel
from tests.factories import make_config

pytestmark = pytest.mark.engines


@pytest.mark.parametrize(("device", "overlaps"), [("cuda", True), ("cpu", False)])
def test_zero_2_overlaps_its_communication_on_gpus(model_folder, world, device, overlaps):
    from deepspeed.runtime.config import DeepSpeedConfig

    module = torch.nn.Linear(2, 2, dtype=torch.bfloat16)
    model = ZeroModel(module, make_config(model_folder()), world)
    model.close()
    model._world = SimpleNamespace(device=torch.device(device))
    read = DeepSpeedConfig(model._settings(module, frozen=False)).zero_config
    assert (read.stage, read.overlap_comm) == (2, overlaps)
