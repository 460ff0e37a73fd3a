"""Giving users' code its rank's GPU. CUDA's current device belongs to a thread, and each new one starts on GPU 0."""

import os
import sys
import threading
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any

VARIABLE = "CERO_RANK_GPU"  # so that worker processes learn of it too
_here = threading.local()


def choose_gpu(index: int) -> None:
    """For this thread, and for the threads and worker processes that run users' code."""
    os.environ[VARIABLE] = str(index)
    _here.gpu = None
    take_the_ranks_gpu()


def take_the_ranks_gpu() -> None:
    """Once a thread, so that code which then chooses another keeps its choice."""
    gpu = os.environ.get(VARIABLE)
    if gpu is not None and gpu != getattr(_here, "gpu", None):
        import torch

        torch.cuda.set_device(int(gpu))
        _here.gpu = gpu


def take_the_ranks_gpu_at_first_use() -> None:
    """For a worker process. Most never use CUDA, and must neither import torch nor take memory on the GPU."""
    if (gpu := os.environ.get(VARIABLE)) is None:
        return
    if cuda := sys.modules.get("torch.cuda"):
        _when_cuda_starts(cuda, int(gpu))
    else:
        sys.meta_path.insert(0, _CudaFinder(int(gpu)))


def _when_cuda_starts(cuda: Any, gpu: int) -> None:
    cuda._lazy_call(partial(cuda.set_device, gpu))


class _CudaFinder:
    """A reward's module may import torch and move a model to the GPU in one go, so this comes in between."""

    def __init__(self, gpu: int) -> None:
        self._gpu = gpu

    def find_spec(self, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == "torch.cuda" else None
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_and_choose(module: Any) -> None:
                execute(module)
                _when_cuda_starts(module, self._gpu)

            spec.loader.exec_module = execute_and_choose  # type: ignore[method-assign]
        return spec
