"""A very small random model of any architecture, which keeps each kind of layer that the real one has."""

import inspect
from unittest.mock import patch

import torch
from transformers import CONFIG_MAPPING, AutoModel, AutoModelForCausalLM, AutoModelForImageTextToText

from cero.models.tiny import tiny_tokenizer

LAYERS, WIDTH, VOCABULARY = 2, 128, 320
# Each value replaces whichever of its keys an architecture has. Every window is shorter than the sequences.
SIZES = {
    VOCABULARY: "vocab_size vocab_size_per_layer_input",
    WIDTH: "hidden_size n_embd d_model word_embed_proj_dim intermediate_size intermediate_size_mlp ffn_dim "
    "ffn_hidden_size linear_key_head_dim linear_value_head_dim linear_head_dim dense_intermediate_size",
    LAYERS: "num_hidden_layers n_layer n_layers num_key_value_heads num_experts_per_tok num_experts_per_token "
    "moe_k moe_topk linear_num_key_heads linear_num_heads",
    4: "num_attention_heads n_head n_heads linear_num_value_heads",
    32: "head_dim query_pre_attn_scalar hidden_size_per_layer_input q_lora_rank "
    "mamba_chunk_size chunk_size attention_chunk_size",
    64: "moe_intermediate_size shared_expert_intermediate_size shared_intermediate_size expert_ffn_hidden_size "
    "moe_shared_expert_intermediate_size",
    8: "sliding_window num_experts num_local_experts n_routed_experts moe_num_experts",
    16: "index_n_heads mamba_d_state ssm_state_size state_size index_topk",
    1: "n_group topk_group n_groups first_k_dense_replace num_dense_layers",
    0: "num_nextn_predict_layers",
    4096: "max_position_embeddings n_positions max_seq_len",
}
LATENT = {"num_key_value_heads": 4}  # its heads keep their real sizes, for which alone vLLM has kernels
MAMBA2 = {"mamba_n_heads": 8, "mamba_d_head": 32}
SHARED_KEYS = {
    "num_hidden_layers": 4,
    "layer_types": ["sliding_attention", "full_attention"] * 2,
    "num_kv_shared_layers": 2,
}
OWN = {
    "cohere_compass_text": {
        "rope_parameters": {
            "full_attention": {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [6, 5, 5]}
        }
    },
    "deepseek_v4": {
        "mlp_layer_types": ["hash_moe", "moe"],
        "o_groups": 2,
        "o_lora_rank": 16,
        "head_dim": 128,
    },
    "dbrx": {
        "attn_config": {"kv_n_heads": 2, "clip_qkv": 8.0, "rope_theta": 1e4},
        "ffn_config": {"ffn_hidden_size": 64, "moe_num_experts": 8, "moe_top_k": 2},
    },
    "falcon": {"ffn_hidden_size": 4 * WIDTH},
    "falcon_h1": {**MAMBA2, "mamba_d_ssm": 2 * WIDTH},
    "gemma2": {"attn_logit_softcapping": 1.0, "final_logit_softcapping": 3.0},
    "gemma3n_text": {**SHARED_KEYS, "activation_sparsity_pattern": [0.95, 0.0, 0.0, 0.0]},
    "gemma4": {
        "enable_moe_block": True,
        "num_experts": 8,
        "top_k_experts": 2,
        "moe_intermediate_size": 64,
        "attention_k_eq_v": True,
        "num_global_key_value_heads": 1,
    },
    "gemma4_text": {**SHARED_KEYS, "global_head_dim": 64, "final_logit_softcapping": 3.0},
    "gemma4_unified_text": {**SHARED_KEYS, "global_head_dim": 64},
    "gpt_oss": {"head_dim": 64},
    "gptj": {"rotary_dim": 16},
    "granite": {"logits_scaling": 3.0, "attention_multiplier": 0.2, "embedding_multiplier": 2.0},
    "granitemoehybrid": {**MAMBA2, "layer_types": ["linear_attention", "full_attention"]},
    "hrm_text": {"num_hidden_layers": 1, "num_layers_per_stack": None},
    "inkling_text": {
        "logits_mup_width_multiplier": 1.0,
        "swa_head_dim": 32,
        "swa_num_attention_heads": 4,
        "swa_num_key_value_heads": 2,
    },
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1, "mamba_dt_rank": 8},
    "lfm2": {"layer_types": ["conv", "full_attention"]},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"]},
    "llama4_text": {"no_rope_layers": [1, 0], "num_experts_per_tok": 1},
    "longcat_flash": {"num_layers": 1, "zero_expert_num": 2},
    "mamba2": {"num_heads": 8},
    "minicpm3": {"scale_emb": 2},
    "nemotron_h": {
        "layers_block_type": ["linear_attention", "moe", "full_attention", "mlp"],
        "mamba_num_heads": 8,
        "mamba_head_dim": 32,
    },
    "qwen4_exp_text": {
        "indexer_n_heads": 16,
        "indexer_kv_heads": 1,
        "indexer_head_dim": 32,
        "indexer_budget": 16,
        "indexer_compress_ratio": 2,
    },
    "smollm3": {"no_rope_layers": [1, 0]},
    "zamba2": {
        "layers_block_type": ["linear_attention", "hybrid"],
        "n_mamba_heads": 8,
        "adapter_rank": 8,
        "num_key_value_heads": 4,
    },
}


def small_settings(model_type):
    kind = CONFIG_MAPPING[model_type]
    real, accepted = kind().to_dict(), inspect.signature(kind).parameters
    settings = {key: size for size, keys in SIZES.items() for key in keys.split() if key in accepted}
    for key in ("sliding_window", "num_experts", "moe_intermediate_size"):  # None switches these off
        if real.get(key, 0) is None:
            settings.pop(key, None)
    for key in {"layer_types", "mlp_layer_types"} & set(accepted):
        if kinds := list(dict.fromkeys(real.get(key) or ())):
            settings[key] = (kinds * LAYERS)[:LAYERS]
    if "kv_lora_rank" in real:
        settings |= LATENT
        settings.pop("head_dim", None)
    end = tiny_tokenizer().eos_token_id
    settings |= {"bos_token_id": end, "eos_token_id": end, "pad_token_id": end}
    return settings | OWN.get(model_type, {})


def save_outline(model_type, folder, **changes):
    """A config and a tokenizer, and no weights. Returns the config."""
    kind = CONFIG_MAPPING[model_type]
    text_kind = type(kind().get_text_config())
    if text_kind is kind:
        config = kind(**small_settings(model_type) | changes)
    else:
        text = text_kind(**small_settings(text_kind.model_type) | OWN.get(model_type, {}) | changes)
        config = kind(text_config=text.to_dict(), tie_word_embeddings=text.tie_word_embeddings)
    config.save_pretrained(folder)
    tiny_tokenizer().save_pretrained(folder)
    return config


def save_miniature(model_type, folder, **changes):
    """Returns the folder of the text model alone, which for most architectures is `folder`."""
    config = save_outline(model_type, folder, **changes)
    torch.manual_seed(0)
    _disturb(model := AutoModelForCausalLM.from_config(config.get_text_config()))
    if config.get_text_config() is config:
        model.save_pretrained(folder)
        return folder
    model.save_pretrained(folder / "text")
    _inside_a_model_that_sees(config, model).save_pretrained(folder)
    return folder / "text"


@torch.no_grad()
def _disturb(model):
    """A bias of 0 or a scale of 1 would hide that it never reached the sampler."""
    for weight in model.state_dict(keep_vars=True).values():
        if weight.is_floating_point() and weight.dim() < 2:
            weight += 0.1 * torch.randn_like(weight)
        elif weight.is_floating_point():
            weight += 0.04 * torch.randn_like(weight)
    # A model that is sure of every token draws one response only, and has nothing to learn from.
    logits = model.eval()(torch.arange(20)[None]).logits
    model.get_output_embeddings().weight /= max(1.0, float(logits.max()) / 5)


def _inside_a_model_that_sees(config, text):
    """Its other parts have no values, and are not saved."""
    build = AutoModel.from_config

    def without_timm(config, **options):
        return torch.nn.Module() if config.model_type == "gemma3n_vision" else build(config, **options)

    with torch.device("meta"), patch.object(AutoModel, "from_config", without_timm):
        whole = AutoModelForImageTextToText.from_config(config)
    outer = whole if hasattr(whole, "language_model") else whole.model
    for name, _ in list(outer.named_children()):
        delattr(outer, name)
    outer.language_model = text if outer is whole else text.model
    if outer is not whole:
        whole.lm_head = text.lm_head
    return whole
