"""Tiny random models of each family. Every window is shorter than the tests' sequences."""

WINDOW = {"sliding_window": 8, "pad_token_id": None}
MIXED = {**WINDOW, "layer_types": ["sliding_attention", "full_attention"]}
EXPERTS = {"num_experts": 8, "num_experts_per_tok": 2, "moe_intermediate_size": 64}
HYBRID = {
    "layer_types": ["linear_attention", "full_attention"],
    "linear_key_head_dim": 128,
    "linear_value_head_dim": 128,
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 4,
}
FAMILIES = {
    "mistral": WINDOW,
    "gemma3_text": {**MIXED, "query_pre_attn_scalar": 32, "final_logit_softcapping": 3.0},
    "phi3": WINDOW,
    "olmo3": MIXED,
    "qwen3_moe": EXPERTS,
    "qwen3_5_text": HYBRID,
    "granite": {"logits_scaling": 3.0, "attention_multiplier": 0.2, "embedding_multiplier": 2.0},
}
