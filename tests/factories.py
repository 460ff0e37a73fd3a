"""Small models, configs and batches."""

import numpy as np
import torch
from transformers import AutoConfig, AutoModelForCausalLM, GenerationConfig

from cero.config.loading import build_config
from cero.models.tiny import tiny_tokenizer
from cero.records import Group, Rollout, Verdict
from tests.reference import response_logprobs

SMALL_SHAPE = {
    "hidden_size": 128,
    "intermediate_size": 128,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 32,
    "max_position_embeddings": 4096,
    "initializer_range": 0.1,
}
UNEVEN_REWARDS = [[1, 0], [0, 0, 0], [1, 0, 0, 1, 1], [1], [1, 1], [0, 0.5, 1], [0, 1, 0, 0]]


def save_random_model(folder, family="qwen3", tied=True, **changes):
    tokenizer = tiny_tokenizer()
    config = AutoConfig.for_model(
        family,
        **{
            "vocab_size": len(tokenizer),
            **SMALL_SHAPE,
            "tie_word_embeddings": tied,
            "bos_token_id": None,
            "eos_token_id": tokenizer.eos_token_id,
            **changes,
        },
    )
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(config)
    # Defaults that a sampler must not pick up: they would bias the ratio.
    model.generation_config = GenerationConfig(
        do_sample=True, top_k=3, top_p=0.5, repetition_penalty=1.5, eos_token_id=tokenizer.eos_token_id
    )
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def make_config(model, *overrides):
    values = {
        "output_dir": "unused",
        "model": {"path": str(model), "dtype": "float32"},
        "rollout": {"cpu_kv_cache_gib": 0.02, "gpu_memory_utilization": 0.1, "cuda_graphs": False},
        # A large epsilon keeps Adam from blowing rounding errors up where a gradient is nearly zero.
        "optimizer": {"lr": 0.02, "eps": 1e-2},
    }
    return build_config(values, overrides)


def make_groups(model, rewards=UNEVEN_REWARDS, temperature=1.0, sampler_noise=0.0, seed=0):
    """Groups of uneven lengths that share prefixes, with one repeated response and a one-token prompt."""
    rng = np.random.default_rng(seed)
    groups = []
    for number, group_rewards in enumerate(rewards):
        prompt = [7] if number == 2 else [5, 6, *rng.integers(0, 200, rng.integers(0, 9)).tolist()]
        responses = [rng.integers(0, 3, rng.integers(1, 20)).astype(np.int32) for _ in group_rewards]
        if len(responses) > 3:
            responses[1] = responses[0]
        rollouts = []
        for response in responses:
            with torch.no_grad():
                exact = response_logprobs(model, prompt, response, temperature).numpy()
            noisy = exact + sampler_noise * rng.standard_normal(len(response))
            rollouts.append(Rollout(response, noisy.astype(np.float32)))
        groups.append(Group(prompt, rollouts, [Verdict(float(r), r == 1) for r in group_rewards]))
    return groups
