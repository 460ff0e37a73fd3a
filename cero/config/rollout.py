"""The `rollout` section."""

from typing import Annotated, Literal

from pydantic import Field

from cero.config.section import Section


class RolloutConfig(Section):
    engine: Literal["auto", "vllm", "transformers"] = "auto"
    """`auto` takes vLLM where it is installed, and says so where it is not."""
    max_new_tokens: int = Field(default=1024, ge=1)
    """The longest response. In an episode, all turns and what the model is told between them."""
    stop: list[Annotated[str, Field(min_length=1, max_length=200)]] = []
    """A response also ends with the token that completes one of these strings, such as `</answer>`."""
    temperature: float = Field(default=1.0, ge=0.01, le=2)
    """Used by the sampler and the learner alike. Training has no top-p or top-k: they bias the ratio."""
    carry_over: bool = False
    """Update once enough groups are complete. Unfinished responses go on under the next weights."""
    in_flight: float = Field(default=2.0, ge=1, le=16)
    """With `carry_over`, the batches' worth of rollouts that are being generated at once."""
    carry_steps: int = Field(default=4, ge=1)
    """With `carry_over`, the most updates that a response may span. Then the batch waits for it."""
    tensor_parallel: int = Field(default=1, ge=1)
    """Ranks that share one vLLM model. It must divide the number of ranks."""
    gpu_memory_utilization: float = Field(default=0.5, gt=0, lt=1)
    """The share of each GPU that vLLM takes while awake, for its weights and KV cache."""
    cpu_kv_cache_gib: float = Field(default=1.0, gt=0)
    """The most that vLLM's KV cache may take on CPU."""
    max_concurrent: int = Field(default=256, ge=1)
    """The most sequences that an engine decodes at once."""
    prefill_tokens: int | None = Field(default=None, ge=256)
    """On GPUs, the most tokens in one of vLLM's passes. Fewer leave more of its share to the KV cache. `null` is
    vLLM's choice: 8,192, or 16,384 on the largest GPUs."""
    cuda_graphs: bool = True
    """On GPUs, compile vLLM's model and capture CUDA graphs."""
    cpu_compile: bool = False
    """On CPU, compile vLLM's model. It needs `g++` and slows the start, and then small batches decode faster."""
    sync_bucket_mib: int = Field(default=512, ge=1)
    """Weights go to the sampler in buckets of at most this size, or one tensor if that is larger."""
