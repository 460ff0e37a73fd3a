"""A very small random model of each family that sees, with its real chat template, and some pictures."""

import base64
import io
import json
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
import transformers
from PIL import Image
from transformers import AutoConfig, AutoModelForImageTextToText

from cero.models.tiny import tiny_tokenizer
from tests.factories import SMALL_SHAPE

TEMPLATES = Path(find_spec("trl").origin).with_name("chat_templates")
TEXT = SMALL_SHAPE | {"vocab_size": 320}
SIGLIP = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
SIGLIP |= {"image_size": 32, "patch_size": 4, "initializer_range": 0.1}
QWENS = {"hidden_size": 64, "intermediate_size": 32, "depth": 2, "num_heads": 2, "out_hidden_size": 128}
QWENS |= {"patch_size": 4, "initializer_range": 0.1}
QWEN_TOKENS = {
    "eos_token_id": "<|im_end|>",
    "image_token_id": "<|image_pad|>",
    "video_token_id": "<|video_pad|>",
    "vision_start_token_id": "<|vision_start|>",
    "vision_end_token_id": "<|vision_end|>",
}
QWEN_PROCESSOR = {"patch_size": 4, "size": {"shortest_edge": 16 * 16, "longest_edge": 48 * 48}}
TILES = [f"<row_{row}_col_{column}>" for row in (1, 2) for column in (1, 2)]
SMOL = {
    "template": "smolvlm",
    "tokens": {"eos_token_id": "<end_of_utterance>", "image_token_id": "<image>"},
    "others": ["<|im_start|>", "<fake_token_around_image>", "<global-img>", *TILES],
    "text": {"model_type": "llama"},
    "tower": SIGLIP,
    "whole": {"scale_factor": 4},
    "processor": ("Idefics3", {"size": {"longest_edge": 64}, "max_image_size": {"longest_edge": 32}}),
}


def qwen(template, rope, tower, **text):
    return {
        "template": template,
        "tokens": QWEN_TOKENS,
        "others": ["<|im_start|>"],
        "text": {"rope_parameters": {"rope_type": "default", "rope_theta": 100.0, **rope}, **text},
        "tower": QWENS | tower,
        "whole": {},
        "processor": ("Qwen2VL", QWEN_PROCESSOR),
    }


RECIPES = {
    "idefics3": SMOL,
    "smolvlm": SMOL | {"template": "smolvlm_v2"},
    "qwen2_5_vl": qwen(
        "qwen2_5_vl", {"mrope_section": [4, 6, 6]}, {"fullatt_block_indexes": [1], "window_size": 16}
    ),
    "qwen3_vl": qwen(
        "qwen3_vl",
        {"mrope_section": [6, 5, 5], "mrope_interleaved": True},
        {"deepstack_visual_indexes": [0], "num_position_embeddings": 16},
    ),
    "qwen3_5": qwen(
        "qwen3_5_nothink",
        {"mrope_section": [3, 3, 2], "mrope_interleaved": True, "partial_rotary_factor": 0.5},
        {"num_position_embeddings": 16},
        layer_types=["linear_attention", "full_attention"],
        linear_num_key_heads=2,
        linear_num_value_heads=4,
        initializer_range=0.05,
    ),
    "gemma3": {
        "template": "gemma3",
        "tokens": {
            "eos_token_id": "<end_of_turn>",
            "image_token_index": "<image_soft_token>",
            "boi_token_index": "<start_of_image>",
            "eoi_token_index": "<end_of_image>",
        },
        "others": ["<start_of_turn>"],
        "text": {"layer_types": ["sliding_attention", "full_attention"], "sliding_window": 16},
        "tower": SIGLIP,
        "whole": {"mm_tokens_per_image": 4},
        "processor": ("Gemma3", {"size": {"height": 32, "width": 32}}),
    },
}


def save_seer(kind, folder, seed=0):
    recipe, tokenizer = RECIPES[kind], tiny_tokenizer()
    tokenizer.add_special_tokens({"extra_special_tokens": [*recipe["tokens"].values(), *recipe["others"]]})
    tokenizer.eos_token, tokenizer.bos_token = recipe["tokens"]["eos_token_id"], "<|end|>"
    tokenizer.chat_template = (TEMPLATES / f"{recipe['template']}.jinja").read_text()
    ids = {key: tokenizer.convert_tokens_to_ids(token) for key, token in recipe["tokens"].items()}
    ends = {
        "eos_token_id": ids.pop("eos_token_id"),
        "bos_token_id": None,
        "pad_token_id": tokenizer.pad_token_id,
    }
    config = AutoConfig.for_model(
        kind,
        text_config=TEXT | recipe["text"] | ends,
        vision_config=recipe["tower"],
        tie_word_embeddings=kind in ("gemma3", "qwen3_vl"),
        pad_token_id=tokenizer.pad_token_id,
        **recipe["whole"],
        **ids,
    )
    torch.manual_seed(seed)
    model = AutoModelForImageTextToText.from_config(config)
    with torch.no_grad():
        for weight in model.parameters():  # Gemma's projector begins at zero
            weight += 0.03 * torch.randn_like(weight)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    image_processor(kind).save_pretrained(folder)
    if recipe["processor"][0] == "Idefics3":
        (folder / "processor_config.json").write_text(json.dumps({"image_seq_len": 4}))
    return folder


def image_processor(kind):
    name, settings = RECIPES[kind]["processor"]
    return getattr(transformers, f"{name}ImageProcessorPil")(**settings)


def picture(seed, width=24, height=40):
    """Large patches of colour, which survive any resizing."""
    colours = np.random.default_rng(seed).integers(0, 256, (3, 3, 3), np.uint8)
    return Image.fromarray(colours).resize((width, height), Image.Resampling.NEAREST)


def load_whole(folder):
    return AutoModelForImageTextToText.from_pretrained(
        folder, dtype=torch.float32, attn_implementation="eager"
    )


def plain_inputs(kind, folder, messages):
    """By transformers' own processor. The messages hold PIL images as parts."""
    name, tokenizer = RECIPES[kind]["processor"][0], transformers.AutoTokenizer.from_pretrained(folder)
    parts = [
        part for message in messages if isinstance(message["content"], list) for part in message["content"]
    ]
    pictures = [part["image"] for part in parts if part["type"] == "image"]
    text = tokenizer.apply_chat_template(messages, tokenize=False, add_generation_prompt=True)
    if name == "Idefics3":
        processor = transformers.Idefics3Processor(image_processor(kind), tokenizer, image_seq_len=4)
    elif name == "Gemma3":
        names = {
            "image_token": "<image_soft_token>",
            "boi_token": "<start_of_image>",
            "eoi_token": "<end_of_image>",
        }
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder, **names)
        processor = transformers.Gemma3Processor(image_processor(kind), tokenizer, image_seq_length=4)
    else:
        processor = _QwenProcessor(image_processor(kind), tokenizer)
    return dict(processor(text=[text], images=[pictures] if pictures else None, return_tensors="pt"))


class _QwenProcessor(transformers.Qwen2VLProcessor):
    def check_argument_for_proper_class(self, *_):
        """It would insist on a video processor, which needs torchvision."""


def plain_logprobs(model, inputs, response, banned=()):
    """Of each token of the response, by the model's own pass over pixels."""
    prompt, response = inputs["input_ids"], torch.as_tensor(response).long()[None]
    longer = {"input_ids": torch.cat([prompt, response], 1), "attention_mask": None}
    for key in {"mm_token_type_ids", "token_type_ids"} & inputs.keys():
        longer[key] = torch.cat([inputs[key], torch.zeros_like(response)], 1)
    model.model.rope_deltas = None
    logits = model(**inputs | longer, use_cache=False).logits[0, prompt.shape[1] - 1 : -1]
    logits = logits.index_fill(1, torch.tensor(banned, dtype=torch.long), -torch.inf)
    return logits.log_softmax(-1).gather(1, response.T)[:, 0]


def encoded(image, kind="PNG", **options):
    file = io.BytesIO()
    image.save(file, kind, **options)
    return file.getvalue()


def data_url(image):
    return f"data:image/png;base64,{base64.b64encode(encoded(image)).decode()}"
