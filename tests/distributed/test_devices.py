"""There may be no GPU, let alone a second, so CUDA's own two calls are stood in for. All above them is torch's."""

import asyncio
import os
import sys
import threading

import pytest
import torch

from cero.config.reward import RewardConfig
from cero.distributed import devices
from cero.distributed.world import join_world
from cero.reward.pool import WorkerPool
from cero.user_code.caller import Caller
from cero.user_code.event_loop import in_background


@pytest.fixture
def current(monkeypatch, world):
    """As the fourth rank of a node. Gives the calling thread's device."""
    here = threading.local()
    with monkeypatch.context() as patch:
        patch.setattr(torch._C, "_cuda_setDevice", lambda index: setattr(here, "gpu", index), raising=False)
        patch.setenv(devices.VARIABLE, "")
        del os.environ[devices.VARIABLE]
        with monkeypatch.context() as joining:
            joining.setenv("RANK", "0")
            joining.setenv("WORLD_SIZE", "1")
            joining.setenv("LOCAL_RANK", "3")
            joining.setattr(torch.cuda, "is_available", lambda: True)
            joining.setattr(torch.cuda, "device_count", lambda: 4)
            join_world(5)
        yield lambda: getattr(here, "gpu", 0)


def test_plain_and_async_functions_and_their_helper_threads_are_on_the_ranks_gpu(current):
    async def on_the_loop():
        return current(), await asyncio.to_thread(current)

    async def calls():
        caller = Caller(60)
        seen = await caller(current), *await caller(on_the_loop)
        await caller(torch.cuda.set_device, 1)
        kept = await caller(current)
        caller.close()
        return seen, kept

    assert (current(), in_background(calls()).result()) == (3, ((3, 3, 3), 1))


def test_a_worker_goes_to_the_ranks_gpu_when_cuda_starts_and_no_sooner(current, tmp_path, monkeypatch):
    (tmp_path / "on_a_gpu.py").write_text(
        """
import sys
assert "torch" not in sys.modules
import torch

chosen = []
torch._C._cuda_setDevice, torch._C._cuda_init = chosen.append, lambda: None
torch._C._cuda_getDeviceCount, torch.cuda._cudart = lambda: 4, object()
torch.cuda._queued_calls[:] = [pair for pair in torch.cuda._queued_calls if not hasattr(pair[0], "__name__")]
assert chosen == []
torch.cuda.init()
assert chosen == [3], chosen

def reward(response):
    return 1.0
"""
    )
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    pool = WorkerPool(RewardConfig(function="on_a_gpu:reward", workers=1))
    try:
        assert pool.submit("describe").result() is not None
    finally:
        pool.close()
