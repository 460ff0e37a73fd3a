"""An estimate of the memory that each GPU needs. It is a sum over tensors, not a measurement."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from cero.config import Config
from cero.learner.lora import target_layers
from cero.learner.zero import BUCKET_ELEMENTS
from cero.models.source import outline_of
from cero.models.vision.families import is_in_the_tower

GIB = 2**30
RUNTIME_GIB = 4.0  # an allowance for the CUDA context, NCCL, CUDA graphs and fragmentation
# Allowances within vLLM's share: the workspaces of its kernels, and its captured graphs.
WORKSPACE_GIB, GRAPHS_GIB = 0.5, 0.5
SAMPLER_COPIES = 6  # of a pass's logits, in float32, while vLLM tries its costliest sampling


@dataclass(frozen=True)
class MemoryEstimate:
    """In GiB a GPU. vLLM sleeps during the update, so the two phases do not add up."""

    parameters: int
    resident: dict[str, float]
    update: dict[str, float]
    generation: dict[str, float]
    kv_cache_tokens: int  # what fits in vLLM's share beside these two
    sampler_weights: float = 0.0
    sampler_reserve: float = 0.0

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
        frozen = 0 if config.model.train_vision else _tower_parameters(outline)
        return outline.num_parameters(), outline.num_parameters() - frozen
    layers = target_layers(outline, config).values()
    return outline.num_parameters(), sum(config.lora.rank * sum(layer.weight.shape) for layer in layers)


def _tower_parameters(outline: Any) -> int:
    return sum(
        weight.numel() for name, weight in outline.named_parameters() if is_in_the_tower(name, outline.config)
    )


def estimate_memory(
    config: Config, model: Any, gpus: int, gpu_gib: float, context: int, teacher: Any = None
) -> MemoryEstimate:
    """`model` and `teacher` are transformers configs, and `context` the longest sequence."""
    parameters, trained = count_parameters(config, model)
    tower, model = _tower_parameters(outline_of(model)), model.get_text_config()
    learner, stage, lora = config.learner, config.learner.zero_stage, bool(config.lora.rank)
    width = 4 if config.model.dtype == "float32" else 2
    hidden, layers, head_matrix = model.hidden_size, _layers(model), model.vocab_size * model.hidden_size

    weights = width * (parameters + trained * lora) / (gpus if stage == 3 else 1)
    gradients = 4 * trained / (1 if stage == 1 else gpus)
    teachers = width * outline_of(teacher).num_parameters() / (gpus if stage == 3 else 1) if teacher else 0
    reference = weights * config.needs_a_reference
    resident = {
        "weights": weights,
        # The teacher is freed before the reference is loaded.
        **({"teacher": teachers} if teachers >= reference else {"reference model": reference}),
        "gradients": gradients if stage == 3 else 0,  # the other stages free them after each step
        "master weights and Adam": 0 if learner.offload_optimizer else 12 * trained / gpus,
        "image encoder": width * tower,
        "runtime": RUNTIME_GIB * GIB,
    }
    # What a layer keeps for its backward pass: the norms in float32, the MLP, and attention's inputs and output.
    kept = [4 * 2 * hidden + width * (4 * hidden + 4 * n.inner + 8 * n.queries + 8 * n.keys) for n in layers]
    token = len(layers) * width * hidden + 2 * max(kept) if learner.gradient_checkpointing else sum(kept)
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
        width
        * (parameters - tower + (head_matrix if getattr(model, "tie_word_embeddings", 0) else 0))
        / split
    )
    reserve = _sampler_reserve(config, model, gpu_gib, width)
    kv_token = kv_bytes_a_token(model, width, split)
    return MemoryEstimate(
        parameters,
        {name: size / GIB for name, size in resident.items() if size},
        {name: size / GIB for name, size in update.items() if size},
        {} if config.is_sft_only else {"vLLM": share / GIB},
        max(0, int((share - sampler_weights - reserve) / kv_token)),
        sampler_weights / GIB,
        reserve / GIB,
    )


def kv_bytes_a_token(model: Any, width: int, split: int = 1) -> float:
    return sum(2 * width * max(layer.keys / split, layer.head_size) for layer in _layers(model))


class _Layer(NamedTuple):
    """The widths of a token's activations."""

    head_size: int
    queries: int
    keys: int
    inner: int


def _layers(model: Any) -> list[_Layer]:
    """Each by its own config, since they may differ."""

    def size(layer: Any, *keys: str) -> int:
        values = (getattr(layer, key, None) for key in keys)
        return next((max(value) if isinstance(value, list) else value for value in values if value), 0)

    layers = []
    for layer in model.per_layer_config:
        heads = size(layer, "num_attention_heads") or 1
        head_size = size(layer, "head_dim") or layer.hidden_size // heads
        inner = size(layer, "moe_intermediate_size", "intermediate_size") or 4 * layer.hidden_size
        keys = (size(layer, "num_key_value_heads") or heads) * head_size
        layers.append(
            _Layer(head_size, heads * head_size, keys, inner * (size(layer, "num_experts_per_tok") or 1))
        )
    return layers


def _sampler_reserve(config: Config, model: Any, gpu_gib: float, width: int) -> float:
    """vLLM tries its largest pass at the start, and keeps that pass's peak out of the KV cache."""
    rollout = config.rollout
    tokens = rollout.prefill_tokens or (16384 if gpu_gib >= 70 else 8192)  # as vLLM chooses
    inner = max(layer.inner for layer in _layers(model)) / rollout.tensor_parallel
    activations = tokens * width * (3 * inner + 4 * model.hidden_size)
    logits = rollout.max_concurrent * model.vocab_size * 4 * SAMPLER_COPIES
    return activations + logits + (WORKSPACE_GIB + GRAPHS_GIB * rollout.cuda_graphs) * GIB
