"""A vLLM worker inside the learner's own process."""

import gc
import importlib
import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any
from unittest.mock import patch

import torch

from cero.config.rollout import RolloutConfig
from cero.errors import TrainingError
from cero.garbage import as_if_missing, collect_unless_leaving, loading_libraries
from cero.models.source import ModelSource
from cero.records import GroupRequest, Rollout, Sampling
from cero.rollout import vllm_images
from cero.rollout.rows import Endings
from cero.rollout.scheduler import generate
from cero.rollout.vllm_cpu import (
    CpuMemory,
    Weights,
    cpu_model_options,
    cpu_options,
    unpacked_convolutions,
)
from cero.rollout.vllm_decoding import VllmDecoding
from cero.rollout.vllm_models import (
    as_vllm_reads,
    config_folder,
    has_delta_rule,
    is_plain,
    is_recurrent,
    needs_bfloat16,
    runs_on_transformers,
)
from cero.user_code.threads import Watch, never_stop


class VllmEngine:
    name = "vllm"

    def __init__(
        self, config: RolloutConfig, source: ModelSource, device: torch.device, context: int
    ) -> None:
        self._on_gpu = device.type == "cuda"
        self._source, self._stop = source, config.stop
        self.decode_steps = 0
        self._outline = source.outline()
        self.needs_bfloat16 = needs_bfloat16(self._outline)
        self._compiling_was_off = torch._dynamo.config.disable
        os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"
        os.environ.setdefault("VLLM_NO_USAGE_STATS", "1")
        # FlashInfer would download or compile kernels at the start, which an offline node cannot.
        os.environ.setdefault("VLLM_ALLREDUCE_USE_FLASHINFER", "0")
        os.environ.setdefault("VLLM_USE_FLASHINFER_SAMPLER", "0")
        # Triton's float32 products are TF32 by default, whose rounding alone would trip the sync guard.
        os.environ.setdefault("TRITON_F32_DEFAULT", "ieee")
        with (
            _libraries_frozen(self._outline),
            _transformers_left_alone(self._outline) as eager,
            self._plain_convolutions(),
            vllm_images.without_a_processor(context) if source.seen_by else nullcontext(),
            # vLLM would start Python anew to look at the model's class, lest this process touch CUDA.
            patch("vllm.model_executor.models.registry._run_in_subprocess", lambda look: look()),
        ):
            uncompiled = config.model_copy(update={"cuda_graphs": False, "cpu_compile": False})
            self._start(uncompiled if eager else config, context)
        self._encoder = source.encoder if source.seen_by else None
        if self._encoder:
            self._llm.apply_model(partial(vllm_images.use_encoder, self._encoder, device))
        self._cpu_memory: CpuMemory | None = None
        if not self._on_gpu:
            plain_tables = is_plain(source) and config.tensor_parallel == 1 and not source.seen_by
            [self._cpu_memory] = self._llm.collective_rpc(CpuMemory, args=(plain_tables,))
        self.sleep()

    def _start(self, config: RolloutConfig, context: int) -> None:
        from vllm import LLM

        source = self._source
        self._llm = LLM(
            model=config_folder(source, self._outline),
            dtype=str(source.dtype).removeprefix("torch."),
            distributed_executor_backend="external_launcher",
            tensor_parallel_size=config.tensor_parallel,
            load_format="dummy",
            trust_remote_code=False,
            generation_config="vllm",  # not the model's own top-k, top-p or penalties
            logprobs_mode="processed_logprobs",  # after the temperature, as the learner computes them
            skip_tokenizer_init=True,
            max_model_len=context,
            max_num_seqs=config.max_concurrent,
            # vLLM caches a recurrent state only by splitting prompts between passes, which fails on CPU.
            enable_prefix_caching=not is_recurrent(self._outline),
            disable_log_stats=True,
            seed=0,
            **(vllm_images.OPTIONS if source.seen_by else {}),
            **(
                _gpu_options(config)
                if self._on_gpu
                else cpu_options(config, context) | cpu_model_options(source.config)
            ),
        )

    def generate(
        self,
        requests: Sequence[GroupRequest],
        sampling: Sampling,
        enough: int | None = None,
        watch: Watch = never_stop,
    ) -> Iterator[tuple[int, list[Rollout]]]:
        endings = Endings(sampling, self._source, self._stop)
        return generate(self.decoding(endings, enough is not None), requests, enough, watch)

    @contextmanager
    def decoding(self, endings: Endings, may_stop_early: bool) -> Iterator[VllmDecoding]:
        if self._llm.llm_engine.is_sleeping():
            raise TrainingError("vLLM is asleep, and has no weights to sample from. Call wake first.")
        watched = bool(self._stop) or may_stop_early
        decoding = VllmDecoding(self._llm.llm_engine, endings, self._source, watched)
        with decoding.counting():
            yield decoding
        self.decode_steps += decoding.passes
        decoding.abort()
        # Cached prefixes must not outlive their weights, nor let an evaluation change a later rounding.
        if not self._llm.reset_prefix_cache():
            raise TrainingError("vLLM could not clear its prefix cache, so its rollouts could be stale.")

    def sleep(self) -> None:
        self._llm.sleep(level=2)
        if self._cpu_memory:
            self._cpu_memory.release()

    def wake(self, weights: Weights) -> None:
        if self._on_gpu:
            torch.cuda.empty_cache()  # vLLM maps its memory outside torch's cache
        self._llm.wake_up(tags=["weights"])
        if self._encoder:
            weights = self._encoder.taking_its_own(weights)
            self._llm.llm_engine.reset_encoder_cache()
        if self._cpu_memory:
            self._cpu_memory.refill(weights, self._reload)
        else:
            self._reload(weights)
            torch.cuda.empty_cache()
        self._llm.wake_up(tags=["kv_cache"])

    def close(self) -> None:
        from vllm.distributed import parallel_state

        # vLLM would end torch's process group too, which the learner and the caller still use.
        with (
            patch.object(parallel_state, "destroy_distributed_environment"),
            nullcontext() if self._on_gpu else patch.object(gc, "collect"),  # once, below, is enough
        ):
            self._llm.llm_engine.engine_core.shutdown()
        del self._llm, self._cpu_memory
        if self._on_gpu:
            gc.collect()
        else:
            collect_unless_leaving()
        torch._dynamo.config.disable = self._compiling_was_off

    def _reload(self, weights: Weights) -> None:
        if not is_plain(self._source):
            [weights] = self._llm.apply_model(partial(as_vllm_reads, self._outline, weights))
        with self._plain_convolutions():
            self._llm.collective_rpc("reload_weights", kwargs={"weights_iterator": weights})

    def _plain_convolutions(self) -> AbstractContextManager[object]:
        return nullcontext() if self._on_gpu or has_delta_rule(self._outline) else unpacked_convolutions()


@contextmanager
def _libraries_frozen(outline: Any) -> Iterator[None]:
    """vLLM collects garbage several times as it starts, then freezes what is left until it shuts down.

    With the libraries frozen beforehand, it walks through its own objects alone.
    """
    gc.collect()  # an earlier run's model must not be frozen with them
    with loading_libraries():
        with as_if_missing("scipy.signal"):  # which resamples audio
            importlib.import_module("vllm.entrypoints.llm")
        is_recurrent(outline)  # which imports the model's code
        gc.freeze()
    try:
        yield
    except BaseException:
        gc.unfreeze()  # no shutdown will
        raise


@contextmanager
def _transformers_left_alone(outline: Any) -> Iterator[bool]:
    """Gives whether vLLM runs transformers' own code for this model. To compile that, it would rewrite the very
    class that the learner builds next."""
    if not runs_on_transformers(outline):
        yield False
        return
    with patch("vllm.model_executor.models.transformers.base.Base._decorate_for_torch_compile"):
        yield True


def _gpu_options(config: RolloutConfig) -> dict[str, Any]:
    return {
        "gpu_memory_utilization": config.gpu_memory_utilization,
        "enable_sleep_mode": True,
        "compilation_config": {"pass_config": {"fuse_allreduce_rms": False}},  # which is FlashInfer's too
        "enforce_eager": not config.cuda_graphs,
        "max_num_batched_tokens": config.prefill_tokens and max(config.prefill_tokens, config.max_concurrent),
    }
