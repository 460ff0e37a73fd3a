"""CERO's engine on vLLM's CUDA wheel: its real config, scheduler and outputs, around a worker that only draws tokens.

scripts/cuda_wheel_test.sh runs this, in an environment that has that wheel.
"""

import os
from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np
import torch

from cero.config import load_config
from cero.distributed.launch import prepare_environment
from cero.records import GroupRequest, Sampling
from scripts.gpu_test.shapes import QWEN3_4B, random_source

CACHE_BYTES = 8 << 30


def pretend_an_h100():
    import vllm.platforms
    from vllm.platforms.cuda import NonNvmlCudaPlatform
    from vllm.platforms.interface import DeviceCapability

    answers = {
        "get_device_capability": DeviceCapability(9, 0),
        "get_device_name": "Simulated H100",
        "get_device_total_memory": 80 << 30,
        "device_count": 1,
        "num_compute_units": 132,
    }
    for name, answer in answers.items():
        setattr(NonNvmlCudaPlatform, name, staticmethod(lambda *_, answer=answer, **__: answer))
    vllm.platforms._current_platform = NonNvmlCudaPlatform()


class Worker:
    """Each token's log-prob is minus the token, so a shift between the two would show."""

    def __init__(self):
        self._rng = np.random.default_rng(0)

    def answer(self, method, *args):
        return getattr(self, method)(*args) if hasattr(self, method) else None

    def get_kv_cache_spec(self):
        from vllm.v1.kv_cache_interface import FullAttentionSpec

        layer = FullAttentionSpec(block_size=16, num_kv_heads=8, head_size=128, dtype=torch.bfloat16)
        return {str(number): layer for number in range(QWEN3_4B["num_hidden_layers"])}

    def get_supported_kv_cache_layouts(self):
        return ["LBNHC"]

    def get_supported_tasks(self):
        return ("generate",)

    def compile_or_warm_up_model(self):
        return SimpleNamespace(language_model=0.0, encoder=0.0)

    def execute_model(self, scheduled):
        from vllm.v1.outputs import ModelRunnerOutput

        self._scheduled = scheduled
        return None if scheduled.total_num_scheduled_tokens else ModelRunnerOutput([], {})

    def sample_tokens(self, _grammars):
        from vllm.v1.outputs import LogprobsLists, ModelRunnerOutput

        names = list(self._scheduled.num_scheduled_tokens)  # every prompt here fits one pass
        tokens = self._rng.integers(0, 30, (len(names), 1))
        logprobs = LogprobsLists(tokens, -tokens.astype(np.float32), np.ones(len(names), np.int64))
        return ModelRunnerOutput(names, {name: n for n, name in enumerate(names)}, tokens.tolist(), logprobs)


def replace_the_worker():
    from vllm.v1.executor.uniproc_executor import ExecutorWithExternalLauncher as Executor

    worker = Worker()

    def call(_self, method, timeout=None, args=(), kwargs=None, non_block=False, single_value=False):
        answer = worker.answer(method, *args) if isinstance(method, str) else None
        done = Future()
        done.set_result(answer if single_value else [answer])
        return done if non_block else done.result()

    Executor._init_executor = Executor.shutdown = lambda _: None
    Executor.determine_available_memory = lambda _: [CACHE_BYTES]
    Executor.collective_rpc = call


def main():
    prepare_environment()
    pretend_an_h100()
    replace_the_worker()
    from cero.rollout.vllm_engine import VllmEngine

    keys = []
    for name in ("qwen3_4b_lora.yaml", "qwen3_4b.yaml", "qwen3_4b.yaml"):
        config = load_config(name)
        engine = VllmEngine(config.rollout, random_source(config.model.path), torch.device("cuda", 0), 5120)
        settings = engine._llm.llm_engine.vllm_config
        keys.append(settings.compute_hash())
    assert keys[1] == keys[2], "a second start would compile again"
    assert settings.scheduler_config.async_scheduling and settings.model_config.enable_sleep_mode
    assert settings.compilation_config.pass_config.fuse_allreduce_rms is False
    assert os.environ["VLLM_ALLREDUCE_USE_FLASHINFER"] == "0"

    requests = [GroupRequest.of_tokens([5, 6, number], 4, 4 * number) for number in range(40)]
    for enough in (None, 20, None):
        engine.wake(iter(()))
        rollouts = [
            each for _, group in engine.generate(requests, Sampling(64, 1.0), enough) for each in group
        ]
        assert len(rollouts) == 160 and any(each.unfinished for each in rollouts) == bool(enough)
        assert all(np.array_equal(each.logprobs, -each.token_ids) for each in rollouts)
        assert not engine._llm.llm_engine.engine_core.engine_core.batch_queue, (
            "a pass stays queued across the sleep"
        )
        engine.sleep()
    print("ok: the engine starts, samples, stops early and sleeps on vLLM's CUDA wheel")


if __name__ == "__main__":
    main()
