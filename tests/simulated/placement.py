"""Which tensors are on the simulated GPU, and what they cost. Each is a CPU tensor whose storage has a tag."""

import weakref
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch

GPU = torch.device("cuda", 0)
TAG = "_simulated_place"


class DeviceFaultError(RuntimeError):
    """CUDA would have raised here."""


@dataclass
class Memory:
    """In bytes of tensors. A real allocator also rounds and fragments."""

    now: int = 0
    peak: int = 0

    def add(self, size):
        self.now += size
        self.peak = max(self.peak, self.now)

    def reset_peak(self):
        self.peak = self.now


@dataclass
class Device:
    memory: Memory = field(default_factory=Memory)
    host_memory: Memory = field(default_factory=Memory)
    bytes_moved: Counter = field(
        default_factory=Counter
    )  # by operation, outside matrix products and attention
    skipped: int = 0  # operations that were too large to compute
    # Where the running call puts new tensors: wherever it was told, or else beside its inputs.
    told_gpu: bool | None = None
    near_the_gpu: bool = False

    @contextmanager
    def placing(self, told_gpu, near_the_gpu=False):
        before = self.told_gpu, self.near_the_gpu
        self.told_gpu, self.near_the_gpu = told_gpu, near_the_gpu
        try:
            yield
        finally:
            self.told_gpu, self.near_the_gpu = before

    def place(self, tensor, on_the_gpu):
        """For a new tensor."""
        storage = _storage(tensor)
        if storage is not None and not hasattr(storage, TAG):
            setattr(storage, TAG, "gpu" if on_the_gpu else "host")
            memory = self.memory if on_the_gpu else self.host_memory
            memory.add(storage.nbytes())
            weakref.finalize(storage, memory.add, -storage.nbytes())


def is_on_the_gpu(tensor):
    return getattr(_storage(tensor), TAG, None) == "gpu"


def tensors_in(value):
    if isinstance(value, torch.Tensor):
        return [value]
    if isinstance(value, dict):
        value = list(value.values())
    return (
        [tensor for item in value for tensor in tensors_in(item)] if isinstance(value, list | tuple) else []
    )


def _storage(tensor):
    with torch._C.DisableTorchFunction():
        return None if tensor.is_meta or tensor.is_sparse else tensor.untyped_storage()
