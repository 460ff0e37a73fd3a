"""A vLLM worker inside the learner's own process."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from cero.config.rollout import RolloutConfig
from cero.errors import TrainingError
from cero.models.source import ModelSource
from cero.records import Request, Rollout, Sampling

CPU_PREFILL_TOKENS = 2048


class VllmEngine:
    name = "vllm"

    def __init__(
        self, config: RolloutConfig, source: ModelSource, device: torch.device, context: int
    ) -> None:
        self._on_gpu = device.type == "cuda"
        self._stop_ids = source.stop_ids
        os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"
        os.environ.setdefault("VLLM_NO_USAGE_STATS", "1")
        from vllm import LLM

        self._llm = LLM(
            model=source.path,
            dtype=str(source.dtype).removeprefix("torch."),
            distributed_executor_backend="external_launcher",
            tensor_parallel_size=config.tensor_parallel,
            load_format="dummy",
            # Reloading leaves a tied head stale, so here the head is a weight like any other.
            hf_overrides={"tie_word_embeddings": False},
            generation_config="vllm",  # not the model's own top-k, top-p or penalties
            logprobs_mode="processed_logprobs",  # after the temperature, as the learner computes them
            skip_tokenizer_init=True,
            max_model_len=context,
            max_num_seqs=config.max_concurrent,
            enable_prefix_caching=True,
            disable_log_stats=True,
            seed=0,
            **(_gpu_options(config) if self._on_gpu else _cpu_options(config, context)),
        )
        self.sleep()

    def generate(
        self, requests: Sequence[Request], sampling: Sampling
    ) -> Iterator[tuple[int, list[Rollout]]]:
        from vllm.sampling_params import RequestOutputKind, SamplingParams

        engine = self._llm.llm_engine
        greedy = sampling.temperature == 0  # vLLM then allows one response only
        for index, request in enumerate(requests):
            parameters = SamplingParams(
                n=1 if greedy else request.count,
                seed=request.seed,
                temperature=sampling.temperature,
                top_p=sampling.top_p,
                max_tokens=sampling.max_new_tokens,
                stop_token_ids=self._stop_ids,
                logprobs=0,
                flat_logprobs=True,
                detokenize=False,
                output_kind=RequestOutputKind.FINAL_ONLY,
            )
            engine.add_request(
                str(index), {"type": "token", "prompt_token_ids": request.prompt_ids}, parameters
            )
        while engine.has_unfinished_requests():
            for output in engine.step():
                index = int(output.request_id)
                rollouts = [_to_rollout(choice) for choice in sorted(output.outputs, key=lambda c: c.index)]
                yield index, rollouts * requests[index].count if greedy else rollouts
        # Cached prefixes must not outlive their weights, nor let an evaluation change a later rounding.
        if not self._llm.reset_prefix_cache():
            raise TrainingError("vLLM could not clear its prefix cache, so its rollouts could be stale.")

    def sleep(self) -> None:
        self._llm.sleep(level=2)

    def wake(self, weights: Iterable[tuple[str, torch.Tensor]]) -> None:
        if self._on_gpu:
            torch.cuda.empty_cache()  # vLLM maps its memory outside torch's cache
        self._llm.wake_up(tags=["weights"])
        self._llm.collective_rpc("reload_weights", kwargs={"weights_iterator": weights})
        if self._on_gpu:
            torch.cuda.empty_cache()
        self._llm.wake_up(tags=["kv_cache"])


def _gpu_options(config: RolloutConfig) -> dict[str, Any]:
    return {
        "gpu_memory_utilization": config.gpu_memory_utilization,
        "enable_sleep_mode": True,
        "enforce_eager": not config.cuda_graphs,
    }


def _cpu_options(config: RolloutConfig, context: int) -> dict[str, Any]:
    os.environ.setdefault("VLLM_CPU_OMP_THREADS_BIND", "nobind")
    # The sampler would compile one small function with g++ on every new machine.
    torch._dynamo.config.disable = True
    return {
        "kv_cache_memory_bytes": int(config.cpu_kv_cache_gib * 2**30),
        "enforce_eager": True,
        # After part of a prompt vLLM rewinds the request's generator, which a CPU generator cannot do.
        "enable_chunked_prefill": False,
        "max_num_batched_tokens": max(context, config.max_concurrent, CPU_PREFILL_TOKENS),
        "block_size": 32,  # only whole blocks are shared, and the default of 128 is longer than many prompts
    }


def _to_rollout(choice: Any) -> Rollout:
    if choice.finish_reason not in ("stop", "length"):
        raise TrainingError(f"vLLM ended a response with {choice.finish_reason!r}. Its log has the cause.")
    # The sampled token comes first among each position's log-probs.
    logprobs = np.asarray(choice.logprobs.logprobs, dtype=np.float32)[choice.logprobs.start_indices]
    return Rollout(np.asarray(choice.token_ids, dtype=np.int32), logprobs, choice.finish_reason == "length")
