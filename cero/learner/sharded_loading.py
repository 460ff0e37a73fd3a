"""Under ZeRO-3, each weight is split over the ranks as soon as it is read, so that none holds the whole model."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import torch
from transformers import core_model_loading

from cero.config import Config
from cero.distributed.world import World
from cero.learner.zero import deepspeed_settings, start_deepspeed


@contextmanager
def split_as_read(config: Config, world: World, dtype: torch.dtype) -> Iterator[None]:
    """Around `from_pretrained`, on every rank. transformers' own way with ZeRO-3 reads all the files first."""
    deepspeed = start_deepspeed(config, world)
    settings = deepspeed_settings(config, world, stage=3, dtype=dtype, parameters=1)
    splitter = deepspeed.zero.Init(module=torch.nn.Module(), config_dict_or_path=settings, dtype=dtype)
    place = core_model_loading.set_param_for_module

    def place_and_split(model: Any, name: str, *rest: Any) -> None:
        place(model, name, *rest)
        path, _, own_name = name.rpartition(".")
        weight, tied = getattr(model.get_submodule(path), own_name), model.all_tied_weights_keys
        # transformers compares tied weights once all are read. DeepSpeed splits those when it starts.
        if isinstance(weight, torch.nn.Parameter) and not (weight.is_meta or name in {*tied, *tied.values()}):
            weight.data = weight.data.to(dtype)
            splitter._convert_to_zero_parameters([weight])

    with (
        patch.dict(os.environ, HF_DEACTIVATE_ASYNC_LOAD="1"),  # its threads would read far ahead
        patch.object(core_model_loading, "set_param_for_module", place_and_split),
    ):
        yield
