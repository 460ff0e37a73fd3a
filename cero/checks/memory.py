"""An estimate of the memory that each GPU needs. It is a sum over tensors, not a measurement."""

from dataclasses import dataclass
from typing import Any

from cero.config import Config
from cero.learner.lora import target_layers
from cero.learner.zero import BUCKET_ELEMENTS
from cero.models.source import outline_of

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


def count_parameters(config: Config, model: Any) -> tuple[int, int]:
    """The model's own, and those that are trained. `model` is the transformers config."""
    outline = outline_of(model)
    if not config.lora.rank:
        return outline.num_parameters(), outline.num_parameters()
    layers = target_layers(outline, config.lora).values()
    return outline.num_parameters(), sum(config.lora.rank * sum(layer.weight.shape) for layer in layers)


def estimate_memory(config: Config, model: Any, gpus: int, gpu_gib: float, context: int) -> MemoryEstimate:
    """`model` is the transformers config, and `context` the longest sequence."""
    parameters, trained = count_parameters(config, model)
    learner, stage, lora = config.learner, config.learner.zero_stage, bool(config.lora.rank)
    width = 4 if config.model.dtype == "float32" else 2
    hidden, layers, head_matrix = (
        model.hidden_size,
        model.num_hidden_layers,
        model.vocab_size * model.hidden_size,
    )
    heads = getattr(model, "num_attention_heads", None) or 1
    head_size = getattr(model, "head_dim", None) or hidden // heads
    queries, keys = heads * head_size, (getattr(model, "num_key_value_heads", None) or heads) * head_size
    inner = getattr(model, "moe_intermediate_size", None) or getattr(model, "intermediate_size", None)
    inner = (inner if isinstance(inner, int) else 4 * hidden) * (
        getattr(model, "num_experts_per_tok", None) or 1
    )

    weights = width * (parameters + trained * lora) / (gpus if stage == 3 else 1)
    gradients = 4 * trained / (1 if stage == 1 else gpus)
    resident = {
        "weights": weights,
        "reference model": weights if config.loss.kl_coefficient and not lora else 0,
        "gradients": gradients if stage == 3 else 0,  # the other stages free them after each step
        "master weights and Adam": 0 if learner.offload_optimizer else 12 * trained / gpus,
        "runtime": RUNTIME_GIB * GIB,
    }
    # What a layer keeps for its backward pass: the norms in float32, the MLP, and attention's inputs and output.
    layer = 4 * 2 * hidden + width * (4 * hidden + 4 * inner + 8 * queries + 8 * keys)
    token = layers * width * hidden + 2 * layer if learner.gradient_checkpointing else layers * layer
    head_gradient = 0 if lora else head_matrix
    update = {
        "gradients": 0 if stage == 3 else gradients,
        "activations": max(learner.micro_batch_tokens, context) * token,
        "logits and head gradient": (4 + 2 * width)
        * (learner.logit_chunk_tokens * model.vocab_size + head_gradient),
        "ZeRO buffers": 4 * trained / gpus
        + 4 * 2 * max(BUCKET_ELEMENTS, head_gradient)
        + {1: width * trained, 2: 0, 3: width * (4 * BUCKET_ELEMENTS + head_matrix)}[stage],
    }
    share, split = config.rollout.gpu_memory_utilization * gpu_gib * GIB, config.rollout.tensor_parallel
    sampler_weights = (
        width * (parameters + (head_matrix if getattr(model, "tie_word_embeddings", 0) else 0)) / split
    )
    kv_token = 2 * layers * width * max(keys / split, head_size)
    return MemoryEstimate(
        parameters,
        {name: size / GIB for name, size in resident.items() if size},
        {name: size / GIB for name, size in update.items() if size},
        {"vLLM": share / GIB},
        max(0, int((share - sampler_weights) / kv_token)),
    )
