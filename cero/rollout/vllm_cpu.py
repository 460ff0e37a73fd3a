"""What vLLM's CPU back end needs beyond its GPU one: other options, and a way to sleep."""

import ctypes
import mmap
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NoReturn
from unittest.mock import patch

import torch

from cero.config.rollout import RolloutConfig
from cero.errors import TrainingError

PREFILL_TOKENS = 2048
HEAD, EMBEDDING = "lm_head", "model.embed_tokens"
Weights = Iterable[tuple[str, torch.Tensor]]


def cpu_options(config: RolloutConfig, context: int) -> dict[str, Any]:
    os.environ.setdefault("VLLM_CPU_OMP_THREADS_BIND", "nobind")
    # vLLM cannot load its own store of compiled code on CPU. Without it, torch's cache serves the next run.
    os.environ.setdefault("VLLM_USE_AOT_COMPILE", "0")
    if not config.cpu_compile:
        # The sampler would compile one small function with g++ on every new machine.
        torch._dynamo.config.disable = True
    return {
        "kv_cache_memory_bytes": int(config.cpu_kv_cache_gib * 2**30),
        "enforce_eager": not config.cpu_compile,
        # After part of a prompt vLLM rewinds the request's generator, which a CPU generator cannot do.
        "enable_chunked_prefill": False,
        "max_num_batched_tokens": max(context, config.max_concurrent, PREFILL_TOKENS),
        "block_size": 32,  # only whole blocks are shared, and the default of 128 is longer than many prompts
    }


def unpacked_convolutions() -> AbstractContextManager[object]:
    """On some CPUs vLLM repacks each convolution's weight for the delta rule. Mamba's kernels need it plain."""
    from vllm.model_executor.layers import utils

    repack = utils.dispatch_cpu_unquantized_gemm

    def repack_matrices(layer: Any, remove_weight: bool) -> None:
        if layer.weight.ndim == 2:
            repack(layer, remove_weight)

    return patch.object(utils, "dispatch_cpu_unquantized_gemm", repack_matrices)


def cpu_model_options(model_config: Any) -> dict[str, Any]:
    # The rotary kernel misreads the strided queries and keys that these give it.
    plain_rotary = hasattr(model_config, "kv_lora_rank") or model_config.model_type in ("lfm2", "lfm2_moe")
    return {"compilation_config": {"custom_ops": ["-rotary_embedding"]}} if plain_rotary else {}


class CpuMemory:
    """vLLM's own sleep does nothing on CPU. This gives up the weights and the KV cache, as a GPU does."""

    def __init__(self, worker: Any, plain_tables: bool) -> None:
        """`plain_tables` says that vLLM takes the embedding and the head whole and unchanged.

        They are then set here. Its reload would keep each of the two largest weights twice, and copy it a third time.
        """
        from vllm.model_executor.model_loader.reload import record_metadata_for_reloading

        runner = worker.model_runner
        self._model, self._dtype = runner.get_model(), runner.dtype
        self._tied = runner.model_config.hf_config.tie_word_embeddings
        self._cache = list(dict.fromkeys(cache.untyped_storage() for cache in runner.kv_caches))
        self._tables = {name: self._model.get_submodule(name) for name in (HEAD, EMBEDDING) if plain_tables}
        for table in self._tables.values():
            table.weight = None
            record_metadata_for_reloading(table)

    def release(self) -> None:
        for layer in self._model.modules():
            if hasattr(layer, "cpu_linear"):  # it holds the repacked weight, and reloading makes it anew
                layer.cpu_linear = _never_loaded
        for table in self._tables.values():
            table.weight = None
        for storage in self._cache:
            _drop_pages(storage)

    def refill(self, weights: Weights, reload: Callable[[Weights], object]) -> None:
        """`reload` is vLLM's own, and gets all but the tables."""
        from vllm.model_executor.layers.utils import dispatch_cpu_unquantized_gemm

        self.release()  # a caller may wake without having slept
        # The expert kernel needs its weights repacked, which vLLM does only when it first builds that kernel.
        for method in (getattr(layer, "quant_method", None) for layer in self._model.modules()):
            if method is not None and hasattr(method, "moe_kernel"):
                method.moe_kernel = None
        set_aside: dict[str, torch.Tensor] = {}

        def the_rest() -> Iterator[tuple[str, torch.Tensor]]:
            for name, weight in weights:
                if (layer := name.removesuffix(".weight")) in self._tables:
                    set_aside[layer] = weight
                else:
                    yield name, weight

        reload(the_rest())
        if self._tied and hasattr(self._model, HEAD):  # reloading the embedding does not repack it as a head
            dispatch_cpu_unquantized_gemm(self._model.get_submodule(HEAD), remove_weight=False)
        for name, table in self._tables.items():
            table.weight = torch.nn.Parameter(
                set_aside.pop(name).to(self._dtype, copy=True), requires_grad=False
            )
            if name == HEAD:
                dispatch_cpu_unquantized_gemm(table, remove_weight=True)


def _never_loaded(*_: object) -> NoReturn:
    raise TrainingError(
        "vLLM uses a layer of this model that it took no weights for. Set rollout.engine=transformers, which is slow."
    )


def _drop_pages(storage: torch.UntypedStorage) -> None:
    """A page comes back as zeros when it is next used, so the cache takes only as much as a batch fills."""
    start = -(-storage.data_ptr() // mmap.PAGESIZE) * mmap.PAGESIZE
    size = max(0, storage.data_ptr() + storage.nbytes() - start) // mmap.PAGESIZE * mmap.PAGESIZE
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.madvise(ctypes.c_void_p(start), ctypes.c_size_t(size), mmap.MADV_DONTNEED):
        raise OSError(ctypes.get_errno(), "could not give the KV cache's memory back")
