"""The names of a text model's layers inside a wrapper: a model that also sees images or hears sound."""

import re

# From the wrapper's names, in memory or on disk, to those of the text model alone.
TEXT_MODEL_KEYS = {r"^model\.language_model\.": "model.", r"^language_model\.(model|lm_head)\.": r"\1."}
# These hold a whole causal model as `language_model`. All others hold only its layers, in `model.language_model`.
HOLD_A_CAUSAL_MODEL = ("blip-2", "instructblip", "instructblipvideo", "llama4", "nemotron_h_omni")
# Of these, AutoModelForCausalLM loads the text model alone, and AutoModelForImageTextToText the whole.
LOADED_BOTH_WAYS = ("llama4", "qwen3_5", "qwen3_5_moe", "qwen4_exp")


def name_in_text_model(name: str) -> str:
    for pattern, replacement in TEXT_MODEL_KEYS.items():
        name = re.sub(pattern, replacement, name)
    return name


def names_as_loaded(name: str, model_type: str) -> list[str]:
    """What a layer of the text model is called when users load its wrapper with transformers."""
    if model_type in HOLD_A_CAUSAL_MODEL:
        in_wrapper = f"language_model.{name}"
    else:
        in_wrapper = f"model.language_model.{name.removeprefix('model.')}"
    return [in_wrapper, name] if model_type in LOADED_BOTH_WAYS else [in_wrapper]
