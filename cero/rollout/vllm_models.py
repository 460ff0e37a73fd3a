"""How each architecture has to be handed to vLLM, and which ones it cannot run.

`make model-test` finds what belongs in these tables, by trying every architecture.
"""

import copy
import hashlib
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from transformers.core_model_loading import revert_weight_conversion

from cero.models.saving import Weights, by_layer
from cero.models.source import ModelSource

HEAD = "lm_head.weight"
# vLLM's code for these has no head apart from the embedding.
ONE_TABLE = ("bloom", "cohere", "cohere2", "cohere2_moe", "gemma2")
# Keys that vLLM reads and transformers does not write. A published config has its own.
MISSING_KEYS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "afmoe": lambda _: {"score_func": "sigmoid", "route_norm": True, "n_group": 1, "topk_group": 1},
    "deepseek_v3": lambda _: {"topk_method": "noaux_tc", "scoring_func": "sigmoid"},
    "axk1": lambda _: {"topk_method": "noaux_tc", "scoring_func": "sigmoid"},
    "glm4_moe": lambda c: {"head_dim": c.hidden_size // c.num_attention_heads},
    "glm4_moe_lite": lambda c: {"first_k_dense_replace": c.mlp_layer_types.count("dense")},
    "hy_v3": lambda c: {
        "first_k_dense_replace": c.mlp_layer_types.count("dense"),
        "expert_hidden_dim": c.moe_intermediate_size,
        "route_norm": True,
        "qk_norm": True,
    },
    "lfm2": lambda c: {"conv_dim": c.hidden_size, "block_dim": c.hidden_size},
    "minimax_m2": lambda c: {
        "rotary_dim": int(c.head_dim * c.rope_parameters.get("partial_rotary_factor", 1)),
        "scoring_func": "sigmoid",
        "use_routing_bias": True,
    },
}
NEED_TORCHVISION = (
    "transformers.models.qwen2_vl.image_processing_qwen2_vl",
    "transformers.models.qwen3_vl.video_processing_qwen3_vl",
)
WINDOW_PLUS_ONE = ("cohere2", "cohere2_moe")  # vLLM looks one token further back than transformers
NOWHERE = {
    "cohere_compass_text": "it cannot give them their positions",
    "gemma3n_text": "its text model leaves out the embeddings that each layer has",
    "mimo_v2_flash": "it reads another form of their config",
    "phimoe": "it computes other log-probs for them than transformers",
    **dict.fromkeys(("dbrx", "longcat_flash"), "it cannot load their experts"),
    "inkling_text": "it will not start without a tokenizer of their own kind",
}
NOT_ON_CPU = {
    **dict.fromkeys(
        ("deepseek_v32", "deepseek_v4", "glm_moe_dsa", "hy_v4", "qwen4_exp_text"), "sparse attention"
    ),
    **dict.fromkeys(("ernie4_5_moe", "laguna", "minimax_m2"), "router"),
    **dict.fromkeys(("falcon_mamba", "jamba", "mamba"), "selective scan"),
    **dict.fromkeys(("kimi_linear", "olmo_hybrid"), "linear attention"),
}


def is_plain(source: ModelSource) -> bool:
    """Whether vLLM takes its weights just as the learner holds them."""
    return source.packs and not getattr(source.config, "num_experts", 0)


def why_not(source: ModelSource) -> str | None:
    """Why the installed vLLM cannot sample from this model, if it cannot."""
    outline, kind, on_cpu = source.outline(), source.config.model_type, not torch.cuda.is_available()
    if _registered(outline) is None and not outline.is_backend_compatible():
        return f"vLLM does not know {kind} models"
    if kind in NOWHERE:
        return f"vLLM cannot run {kind} models, since {NOWHERE[kind]}"
    if on_cpu and source.whole_config.model_type == "gemma3":
        return "on CPU, vLLM reads Gemma 3's images in one direction only"
    if kind in ONE_TABLE and not source.config.tie_word_embeddings:
        return f"vLLM runs {kind} models only with their head tied to the embedding"
    if on_cpu and kind in NOT_ON_CPU:
        return f"on CPU, vLLM has no kernel for the {NOT_ON_CPU[kind]} of {kind} models"
    if on_cpu and kind == "nemotron_h" and "moe" in source.config.layers_block_type:
        return f"on CPU, vLLM has no kernel for the experts of {kind} models"
    if source.dtype == torch.float32 and needs_bfloat16(outline):
        return f"vLLM runs parts of {kind} models only in bfloat16"
    try:
        is_recurrent(outline)
    except ImportError as error:
        return f"this vLLM cannot load its code for {kind} models ({error})"
    return None


def runs_on_transformers(outline: Any) -> bool:
    return "transformers" in getattr(_registered(outline), "module_name", "transformers")


def is_recurrent(outline: Any) -> bool:
    if runs_on_transformers(outline):
        return any("linear" in kind for kind in getattr(outline.config, "layer_types", None) or ())
    with _without_torchvision():
        code = _registered(outline).load_model_cls()
    return getattr(code, "is_hybrid", False) or getattr(code, "is_attention_free", False)


def needs_bfloat16(outline: Any) -> bool:
    """On any device: the GPU's kernel for the delta rule refuses float32, as the CPU's does."""
    return outline.config.model_type == "apertus" or has_delta_rule(outline)


def has_delta_rule(outline: Any) -> bool:
    return any("DeltaNet" in type(module).__name__ for module in outline.modules())


def config_folder(source: ModelSource, outline: Any) -> str:
    """With no weights or tokenizer to load, a config is all of a model that vLLM needs.

    The folder's name is a part of the key of vLLM's compiled code, so it follows from the content.
    """
    from vllm import envs

    config, kind = copy.deepcopy(source.whole_config), source.config.model_type
    config.architectures = [type(outline).__name__]
    # Reloading leaves a tied head stale, so here the head is a weight like any other.
    config.tie_word_embeddings = config.get_text_config().tie_word_embeddings = kind in ONE_TABLE
    if source.seen_by:  # vLLM's own tower never runs, and need not take memory
        tower = config.vision_config
        setattr(tower, "depth" if hasattr(tower, "depth") else "num_hidden_layers", 1)
    for key, value in MISSING_KEYS.get(kind, lambda _: {})(config).items():
        setattr(config, key, getattr(config, key, value))
    if kind in WINDOW_PLUS_ONE and config.sliding_window:
        config.sliding_window -= 1
    content = config.to_json_string()
    folder = Path(envs.VLLM_CACHE_ROOT, "cero", hashlib.sha256(content.encode()).hexdigest()[:16])
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / f"{uuid.uuid4().hex}.partial"  # other ranks and runs may be reading it
    partial.write_text(content)
    partial.replace(folder / "config.json")
    return str(folder)


def as_vllm_reads(outline: Any, weights: Weights, model: Any) -> Iterator[tuple[str, torch.Tensor]]:
    """vLLM reads a checkpoint's layout, in which each expert is apart. In memory transformers fuses them.

    `model` is vLLM's own, before the reload begins.
    """
    kind = outline.config.model_type
    wanted = ((name, weight) for name, weight in weights if not (name == HEAD and kind in ONE_TABLE))
    on_disk = (
        pair for layer in by_layer(wanted) for pair in revert_weight_conversion(outline, layer).items()
    )
    return _for_gpt_oss(on_disk, dict(model.named_parameters())) if kind == "gpt_oss" else on_disk


def _for_gpt_oss(weights: Weights, own: dict[str, Any]) -> Iterator[tuple[str, torch.Tensor]]:
    """Its loader copies sinks and whole stacks of experts in place, and a reload has only stand-ins there."""
    from vllm.distributed import get_tensor_model_parallel_rank

    for name, weight in weights:
        if name.endswith(".sinks"):
            sinks = own[name.replace(".self_attn.", ".attn.")]
            sinks.data.copy_(weight.split(len(sinks))[get_tensor_model_parallel_rank()])
        elif stack := re.fullmatch(r"(.*\.experts)\.(gate_up|down)_proj(_bias)?", name):
            part = ("w13" if stack[2] == "gate_up" else "w2") + (stack[3] or "_weight")
            yield from ((f"{stack[1]}.{number}.{part}", expert) for number, expert in enumerate(weight))
        else:
            yield name, weight


def _registered(outline: Any) -> Any:
    from vllm import ModelRegistry

    return ModelRegistry.models.get(type(outline).__name__)


@contextmanager
def _without_torchvision() -> Iterator[None]:
    """vLLM's code for Qwen imports two modules that need it, for its processor. Only the model is used here."""
    stand_ins = {
        name: SimpleNamespace(smart_resize=None) for name in NEED_TORCHVISION if not find_spec("torchvision")
    }
    sys.modules.update(stand_ins)  # type: ignore[arg-type]
    try:
        yield
    finally:
        for name in stand_ins:
            sys.modules.pop(name, None)
