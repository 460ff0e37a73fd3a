"""A folder of peft adapters as `model.path`: the run goes on training them, on their own base."""

import json
import re
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file

from cero.config import Config
from cero.config.learner import LoraConfig
from cero.errors import UserError
from cero.models.wrappers import name_in_text_model, names_as_loaded

SETTINGS, WEIGHTS, PREFIX = "adapter_config.json", "adapter_model.safetensors", "base_model.model."
BEYOND_PLAIN_LORA = (
    "use_dora",
    "rank_pattern",
    "alpha_pattern",
    "target_parameters",
    "alora_invocation_tokens",
)


def is_adapter_folder(path: str) -> bool:
    folder = Path(path).expanduser()
    return (folder / SETTINGS).is_file() and not (folder / "config.json").exists()


def read_adapters(folder: Path) -> dict[str, torch.Tensor]:
    """By their names in the text model, whether they were saved from it or from its wrapper."""
    saved = load_file(folder / WEIGHTS)
    return {name_in_text_model(name.removeprefix(PREFIX)): weight for name, weight in saved.items()}


def rename_for_wrapper(folder: Path, model_type: str) -> None:
    """peft finds an adapter's layer by name, in the whole model that users load. Only its text model was trained."""
    renamed = {}
    for name, weight in read_adapters(folder).items():
        for loaded in names_as_loaded(name, model_type):
            renamed[loaded] = weight.clone()
    save_file({PREFIX + name: weight for name, weight in renamed.items()}, folder / WEIGHTS, {"format": "pt"})
    settings = json.loads((folder / SETTINGS).read_bytes())
    layers = sorted({name.partition(".lora_")[0] for name in renamed})
    # As a pattern, which must match whole names. A list matches their ends, and so a vision tower's layers too.
    settings["target_modules"] = "|".join(map(re.escape, layers))
    (folder / SETTINGS).write_text(json.dumps(settings, indent=2))


def with_adapter_resolved(config: Config) -> Config:
    """With the base as the model, and the adapters' own settings under `lora`."""
    if not is_adapter_folder(config.model.path):
        return config
    folder = Path(config.model.path).expanduser()
    try:
        saved = json.loads((folder / SETTINGS).read_bytes())
        names = list(read_adapters(folder))
    except (OSError, ValueError, SafetensorError) as error:
        raise UserError(
            f"cannot read the adapters in {folder} ({error}). Save them again with peft."
        ) from error
    odd = [key for key in BEYOND_PLAIN_LORA if saved.get(key)]
    odd += [name for name in names if not name.endswith((".lora_A.weight", ".lora_B.weight"))]
    if odd or not saved.get("base_model_name_or_path"):
        raise UserError(
            f"the adapters in {folder} "
            + (f"are more than plain LoRA ({odd[0]})" if odd else "name no base model")
            + ". Merge them with peft's merge_and_unload, and give the merged model."
        )
    lora = LoraConfig(
        rank=saved["r"],
        alpha=saved["lora_alpha"] * (saved["r"] ** 0.5 if saved.get("use_rslora") else 1),
        targets=sorted({name.partition(".lora_")[0] for name in names}),
        start_from=str(folder),
    )
    for key in ("rank", "alpha"):
        if getattr(config.lora, key) not in (None, getattr(lora, key)):
            raise UserError(
                f"lora.{key} is {getattr(config.lora, key):g}, but the adapters in {folder} have "
                f"{getattr(lora, key):g}. Leave the lora section out, and they keep their own."
            )
    # Fine-tuning may have given it a chat template of its own.
    tokenizer = config.model.tokenizer or (
        str(folder) if (folder / "tokenizer_config.json").exists() else None
    )
    model = config.model.model_copy(update={"path": saved["base_model_name_or_path"], "tokenizer": tokenizer})
    return config.model_copy(update={"model": model, "lora": lora})
