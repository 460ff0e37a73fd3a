"""Telling one model's weights from another's, without loading them."""

import hashlib
import json
import zlib
from collections.abc import Iterator
from pathlib import Path

import torch
from safetensors import safe_open
from transformers.utils import cached_file

from cero.errors import UserError

FILES = ("model.safetensors", "pytorch_model.bin")  # in the order in which transformers looks


def fingerprint(path: str) -> str:
    """Of every tensor's name and bytes, so it is the same however they are split into files."""
    checksums = {name: checksum(tensor) for name, tensor in read_tensors(path)}
    return hashlib.sha256(json.dumps(checksums, sort_keys=True).encode()).hexdigest()[:16]


def checksum(tensor: torch.Tensor) -> int:
    return zlib.crc32(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)


def read_tensors(path: str, endings: tuple[str, ...] = ("",)) -> Iterator[tuple[str, torch.Tensor]]:
    """From a model's files, one at a time, those whose names have one of these endings."""
    for file in _weight_files(path):
        if file.endswith(".safetensors"):
            with safe_open(file, "pt") as tensors:
                names = [name for name in tensors.keys() if name.endswith(endings)]  # noqa: SIM118 - it is no dict
                yield from ((name, tensors.get_tensor(name)) for name in names)
        else:
            pickled = torch.load(file, map_location="cpu", weights_only=True, mmap=True)
            yield from ((name, tensor) for name, tensor in pickled.items() if name.endswith(endings))


def _weight_files(path: str) -> list[str]:
    try:
        for name in FILES:
            if whole := cached_file(path, name, _raise_exceptions_for_missing_entries=False):
                return [whole]
            if index := cached_file(path, f"{name}.index.json", _raise_exceptions_for_missing_entries=False):
                shards = set(json.loads(Path(index).read_bytes())["weight_map"].values())
                return [cached_file(path, shard) for shard in shards]
    except OSError as error:
        raise UserError(f"cannot load the weights of {path}: {error}") from error
    raise UserError(
        f"cannot load the weights of {path}: it has no {FILES[0]}. Fetch or save the model again."
    )
