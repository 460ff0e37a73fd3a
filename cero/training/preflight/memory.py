"""An estimate of the memory that each GPU needs. It is a sum over tensors, which the tests hold to a simulated GPU."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from cero.config import Config
from cero.learner.lora import target_layers
from cero.learner.zero import BUCKET_ELEMENTS
from cero.models.source import ARCHITECTURES, outline_of
from cero.models.vision.families import is_in_the_tower

GIB = 2**30
RUNTIME_GIB = 4.0  # an allowance for the CUDA context, NCCL, CUDA graphs and fragmentation
# Allowances within vLLM's share: the workspaces of its kernels, and its captured graphs.
WORKSPACE_GIB, GRAPHS_GIB = 0.5, 0.5
UNFUSED_ALLOWANCE = 2  # for the activations of a model that runs its own forward pass
SUBGROUP_ELEMENTS = 1e9  # that ZeRO-3 steps at once
OFFLOADED_BYTES = 20  # a parameter: its master weight, Adam's two averages, and its gradient twice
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
    head_matrix = model.vocab_size * model.hidden_size

    # Under ZeRO-3, each model also has a bucket of its own.
    shards, bucket = (gpus, width * BUCKET_ELEMENTS) if stage == 3 else (1, 0)
    weights = width * (parameters + trained * lora) / shards + bucket
    teachers = width * outline_of(teacher).num_parameters() / shards + bucket if teacher else 0
    reference = weights * config.needs_a_reference
    master = 0 if learner.offload_optimizer else 4 * trained / gpus
    resident = {
        "weights": weights,
        # The teacher is freed before the reference is loaded.
        **({"teacher": teachers} if teachers >= reference else {"reference model": reference}),
        "gradients": {1: 4 * trained, 2: 0, 3: master}[stage],  # stage 2 frees them after each step
        "master weights and Adam": 3 * master,
        "image encoder": width * tower,
        "runtime": RUNTIME_GIB * GIB,
    }
    gradients: dict[str, float] = {"gradients": {1: width * trained, 2: 4 * trained / gpus, 3: 0}[stage]}
    largest = 0 if lora else head_matrix
    step = 4 * min(trained / gpus, SUBGROUP_ELEMENTS) if stage == 3 else 8 * largest  # its norm is in float64
    moments: list[dict[str, float]] = [
        *(gradients | each for each in _moments_of_a_pass(config, model, context, width)),
        gradients | {"the optimizer's step": step},
        {"gradients": 4 * trained * (stage == 1)},
        {
            "a flat copy of the weights": (width * trained - 2 * master) * (stage < 3)
        },  # before Adam has a state
    ]
    update = max(moments, key=lambda parts: sum(parts.values())) | {
        "ZeRO buffers": 8 * BUCKET_ELEMENTS
        + width * max(BUCKET_ELEMENTS, largest * learner.offload_optimizer)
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


def _moments_of_a_pass(config: Config, model: Any, context: int, width: int) -> list[dict[str, float]]:
    """The backward pass peaks in the head, or in the last layer."""
    learner, hidden, layers = config.learner, model.hidden_size, _layers(model)
    tokens = max(learner.micro_batch_tokens, context / learner.sequence_parallel)
    kept = [4 * width * (hidden + n.inner + n.queries + n.keys) for n in layers]
    if model.model_type not in ARCHITECTURES:
        kept = [UNFUSED_ALLOWANCE * each for each in kept]
    recomputed = max(kept) * learner.gradient_checkpointing
    stored = len(layers) * width * hidden if learner.gradient_checkpointing else sum(kept)
    head_matrix = model.vocab_size * hidden
    head_gradient = 0 if config.lora.rank else head_matrix
    inner, is_gathered = max(n.inner for n in layers), learner.zero_stage == 3
    in_the_head = {
        "activations": tokens * (stored + 3 * width * hidden),
        "logits and head gradient": (4 + width)
        * (learner.logit_chunk_tokens * model.vocab_size + head_gradient),
        "gathered weights": width * head_matrix * is_gathered,
    }
    in_a_layer = {
        "activations": tokens * (stored + recomputed + 2 * width * inner),
        "head gradient": width * head_gradient * bool(getattr(model, "tie_word_embeddings", False)),
        "gathered weights": width * 4 * hidden * inner * is_gathered,
    }
    return [in_the_head, in_a_layer]


def offloaded_gib(config: Config, model: Any, gpus: int) -> float:
    """The host memory that each rank keeps its optimizer in."""
    return (
        config.learner.offload_optimizer * OFFLOADED_BYTES * count_parameters(config, model)[1] / gpus / GIB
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
        if experts := size(layer, "num_experts_per_tok"):
            inner = experts * (inner + layer.hidden_size)  # each gets a copy of the token
        layers.append(_Layer(head_size, heads * head_size, keys, inner))
    return layers


def _sampler_reserve(config: Config, model: Any, gpu_gib: float, width: int) -> float:
    """vLLM tries its largest pass at the start, and keeps that pass's peak out of the KV cache."""
    rollout = config.rollout
    tokens = rollout.prefill_tokens or (16384 if gpu_gib >= 70 else 8192)  # as vLLM chooses
    inner = max(layer.inner for layer in _layers(model)) / rollout.tensor_parallel
    activations = tokens * width * (3 * inner + 4 * model.hidden_size)
    logits = rollout.max_concurrent * model.vocab_size * 4 * SAMPLER_COPIES
    return activations + logits + (WORKSPACE_GIB + GRAPHS_GIB * rollout.cuda_graphs) * GIB
