"""A simulated H100, on which the learner's CUDA branch and DeepSpeed's CUDA accelerator run.

It finds tensors on the wrong device, and counts memory and traffic. It says nothing of real kernels, NCCL or time.
It takes the process over for good, so tests start a new one for it.
"""

import os
from contextlib import contextmanager
from types import SimpleNamespace

import torch
import torch.distributed as dist
import torch.utils.checkpoint
from torch.testing._internal.distributed.fake_pg import FakeStore

from cero.distributed.world import World
from tests.simulated.functions import Functions
from tests.simulated.operations import Operations
from tests.simulated.placement import GPU, Device

CARD = SimpleNamespace(
    name="Simulated H100", total_memory=80 << 30, major=9, minor=0, multi_processor_count=132
)


class FirstOfMany(World):
    """The other ranks are taken to do as this one does."""

    def gather(self, value):
        return [value] * self.size

    def on_main(self, action):
        return action()


class Idle:
    """A stream or an event. All work is done by the time that its call returns."""

    def __init__(self, *_, **__):
        pass

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def query(self):
        return True

    record = wait = synchronize = wait_stream = wait_event = __exit__


class HostGenerator(torch.Generator):
    def __new__(cls, _device=None):
        return super().__new__(cls)


@contextmanager
def simulated_gpu(ranks=1):
    """Gives the device, and this process as the first of so many ranks."""
    os.environ.update(DS_ACCELERATOR="cuda", RANK="0", LOCAL_RANK="0", WORLD_SIZE=str(ranks))
    os.environ["HF_DEACTIVATE_ASYNC_LOAD"] = "1"  # torch's modes hold for one thread
    _import_what_would_start_cuda()
    device = Device()
    _answer_for_cuda(device)
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=ranks)
    with Operations(device), Functions(device):
        yield device, FirstOfMany(0, ranks, GPU, None)


def _import_what_would_start_cuda():
    import deepspeed.runtime.zero.muon.muon_optimizer  # noqa: F401
    import peft  # noqa: F401


def _answer_for_cuda(device):
    memory = device.memory
    answers = {
        "is_available": True,
        "is_bf16_supported": True,
        "is_current_stream_capturing": False,
        "device_count": 1,
        "current_device": 0,
        "get_device_properties": CARD,
        "get_device_capability": (CARD.major, CARD.minor),
        "current_stream": Idle(),
        "default_stream": Idle(),
        "memory_stats": {},
        **dict.fromkeys(
            ["set_device", "synchronize", "empty_cache", "_lazy_init", "get_rng_state", "set_rng_state"]
        ),
    }
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    torch.cuda.Stream = torch.cuda.Event = torch.cuda.stream = Idle
    torch.cuda.memory_allocated = torch.cuda.memory_reserved = lambda *_: memory.now
    torch.cuda.max_memory_allocated = torch.cuda.max_memory_reserved = lambda *_: memory.peak
    torch.cuda.reset_peak_memory_stats = lambda *_: memory.reset_peak()
    torch.cuda.mem_get_info = lambda *_: (CARD.total_memory - memory.now, CARD.total_memory)
    torch.cuda.nvtx.range_push = torch.cuda.nvtx.range_pop = lambda *_, **__: None
    torch.Tensor.record_stream = lambda *_: None
    torch.Generator = HostGenerator
    torch.utils.checkpoint._infer_device_type = lambda *_: "cpu"  # whose random state it keeps
