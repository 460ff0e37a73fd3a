"""Reading a checkpoint without running any code that its pickles name."""

import os
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import torch

from cero.errors import UserError

# DeepSpeed passes weights_only=False to torch.load, which only the first of these overrides.
FORCED = {"TORCH_FORCE_WEIGHTS_ONLY_LOAD": "1", "TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD": "0"}


@contextmanager
def weights_only(checkpoint: Path, allowed: Sequence[type] = ()) -> Iterator[None]:
    """Within it, every `torch.load` builds only tensors, plain values and the `allowed` classes."""
    with patch.dict(os.environ, FORCED), torch.serialization.safe_globals(list(allowed)):
        try:
            yield
        except pickle.UnpicklingError as error:
            raise UserError(
                f"{checkpoint} holds more than weights and optimizer state, and loading it could run code. "
                "Restore the checkpoint as the run wrote it, or remove it to go on from an earlier one."
            ) from error


def zero_records() -> list[type]:
    """The classes in the optimizer files of ZeRO stages 1 to 3. They only hold values."""
    from deepspeed.runtime.fp16.loss_scaler import LossScaler
    from deepspeed.runtime.zero.config import ZeroStageEnum
    from deepspeed.utils.tensor_fragment import fragment_address

    return [LossScaler, ZeroStageEnum, fragment_address]
