"""The agent's model, as the text model of a Qwen3-VL."""

import torch
from transformers import AutoConfig, AutoModelForImageTextToText, AutoTokenizer

from tests.envs.agent import build_agent
from tests.reference import load_plain
from tests.vision.seers import QWEN_TOKENS, RECIPES, image_processor


def build_seeing_agent(folder):
    """For images of 16 × 16 pixels, which have four tokens."""
    text = load_plain(build_agent(folder / "text", f"<|vision_start|>{'<|image_pad|>' * 4}<|vision_end|>"))
    tokenizer, recipe = AutoTokenizer.from_pretrained(folder / "text"), RECIPES["qwen3_vl"]
    ids = {key: tokenizer.get_vocab().get(token, -1) for key, token in QWEN_TOKENS.items()}
    rope = recipe["text"]["rope_parameters"] | text.config.rope_parameters
    shape = {
        key: value
        for key, value in text.config.to_dict().items()
        if key not in ("model_type", "architectures")
    }
    config = AutoConfig.for_model(
        "qwen3_vl",
        text_config=shape | {"rope_parameters": rope},
        vision_config=recipe["tower"]
        | {"out_hidden_size": text.config.hidden_size, "initializer_range": 0.02},
        tie_word_embeddings=True,
        **ids | {"video_token_id": len(tokenizer)},
    )
    torch.manual_seed(0)
    model = AutoModelForImageTextToText.from_config(config)
    model.model.language_model.load_state_dict(text.model.state_dict())
    # Its features lie near the embedding that stood for them in its training.
    model.model.visual.merger.linear_fc2.bias.data = (
        text.model.embed_tokens.weight[ids["image_token_id"]].detach().clone()
    )
    for part in (model, tokenizer, image_processor("qwen3_vl")):
        part.save_pretrained(folder / "model")
