"""An estimate of the memory that each GPU needs. It is a sum over tensors, not a measurement."""

from dataclasses import dataclass
from typing import Any

import torch
from transformers import AutoModelForCausalLM

from cero.config import Config
from cero.learner.zero import BUCKET_ELEMENTS

GIB = 2**30
RUNTIME_GIB = 4.0  # an allowance for the CUDA context, NCCL, CUDA graphs and fragmentation


@dataclass(frozen=True)
class MemoryEstimate:
    """In GiB a GPU. vLLM sleeps during the update, so the two phases do not add up."""

    parameters: int
    resident: dict[str, float]
    update: dict[str, float]
    generation: dict[str, float]
    kv_cache_tokens: int  # what fits in vLLM's share beside its weights

    @property
    def update_peak(self) -> float:
        return sum(self.resident.values()) + sum(self.update.values())

    @property
    def generation_peak(self) -> float:
        return sum(self.resident.values()) + sum(self.generation.values())


def estimate_memory(config: Config, model: Any, gpus: int, gpu_gib: float, context: int) -> MemoryEstimate:
    """`model` is the transformers config, and `context` the longest sequence."""
    with torch.device("meta"):
        parameters = AutoModelForCausalLM.from_config(model).num_parameters()
    learner, stage = config.learner, config.learner.zero_stage
    width = 4 if config.model.dtype == "float32" else 2
    hidden, layers, head_matrix = (
        model.hidden_size,
        model.num_hidden_layers,
        model.vocab_size * model.hidden_size,
    )
    head_size = getattr(model, "head_dim", None) or hidden // model.num_attention_heads
    queries, keys = model.num_attention_heads * head_size, model.num_key_value_heads * head_size

    weights = width * parameters / (gpus if stage == 3 else 1)
    resident = {
        "weights": weights,
        "reference model": weights if config.loss.kl_coefficient else 0,
        "gradients": 4 * parameters / (1 if stage == 1 else gpus),
        "master weights and Adam": 0 if learner.offload_optimizer else 12 * parameters / gpus,
        "runtime": RUNTIME_GIB * GIB,
    }
    # What a layer keeps for its backward pass: the norms in float32, the MLP, and attention's inputs and output.
    layer = 4 * 2 * hidden + width * (4 * hidden + 4 * model.intermediate_size + 8 * queries + 8 * keys)
    token = layers * width * hidden + 2 * layer if learner.gradient_checkpointing else layers * layer
    update = {
        "activations": max(learner.micro_batch_tokens, context) * token,
        "logits and head gradient": (4 + 2 * width)
        * (learner.logit_chunk_tokens * model.vocab_size + head_matrix),
        "ZeRO buffers": 4 * parameters / gpus
        + 4 * 2 * max(BUCKET_ELEMENTS, head_matrix)
        + {1: width * parameters, 2: 0, 3: width * (4 * BUCKET_ELEMENTS + head_matrix)}[stage],
    }
    share, split = config.rollout.gpu_memory_utilization * gpu_gib * GIB, config.rollout.tensor_parallel
    sampler_weights = width * (parameters + (head_matrix if model.tie_word_embeddings else 0)) / split
    kv_token = 2 * layers * width * max(keys / split, head_size)
    return MemoryEstimate(
        parameters,
        {name: size / GIB for name, size in resident.items() if size},
        {name: size / GIB for name, size in update.items()},
        {"vLLM": share / GIB},
        max(0, int((share - sampler_weights) / kv_token)),
    )
