"""A model's config and tokenizer, checked before any weights load."""

import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer, GenerationConfig

from cero.config.learner import ModelConfig
from cero.errors import UserError
from cero.models.smollm2 import build_smollm2
from cero.models.tiny import build_tiny

# The learner calls the decoder and a plain linear head itself, so each family is let in by a test.
ARCHITECTURES = ("llama", "qwen2", "qwen3")
# The folder's number changes with the recipe, so that an old cache is never taken for a new model.
BUILTIN: dict[str, tuple[str, Callable[[Path], None]]] = {
    "builtin:tiny": ("tiny-1", build_tiny),
    "builtin:smollm2": ("smollm2-1", build_smollm2),
}


class UnreachableModelError(UserError):
    """A hub id that could not be fetched. A dry run goes on without it."""


@dataclass(frozen=True)
class ModelSource:
    path: str
    config: Any
    tokenizer: Any
    stop_ids: list[int]
    dtype: torch.dtype

    def load(self, attention: str = "sdpa") -> Any:
        """The model with its weights, on the CPU."""
        try:
            model, report = AutoModelForCausalLM.from_pretrained(
                self.path, dtype=self.dtype, attn_implementation=attention, output_loading_info=True
            )
        except OSError as error:
            raise UserError(f"cannot load the weights of {self.path}: {error}") from error
        if report["missing_keys"]:
            missing = ", ".join(sorted(report["missing_keys"])[:3])
            raise UserError(f"{self.path} lacks weights such as {missing}. Fetch or save the model again.")
        return model

    def decode(self, token_ids: Sequence[int]) -> str:
        return self.tokenizer.decode([token for token in token_ids if token not in self._hidden_ids])

    @cached_property
    def _hidden_ids(self) -> set[int]:
        """Special tokens, but for the thinking tags: the grader must see those."""
        added = self.tokenizer.added_tokens_decoder.items()
        special = {index for index, token in added if token.special and "think>" not in token.content}
        return special | set(self.stop_ids)


def open_model(config: ModelConfig) -> ModelSource:
    path = _locate(config.path)
    try:
        model_config = AutoConfig.from_pretrained(path)
        tokenizer = AutoTokenizer.from_pretrained(path)
    except (OSError, ValueError) as error:
        cause = str(error).splitlines()[0]
        if Path(path).exists():
            raise UserError(f"model.path: {path} is not a Hugging Face model folder: {cause}") from error
        raise UnreachableModelError(
            f"model.path: {path!r} is no local folder, and the hub did not give it ({cause}) "
            "Check the name and the network, or download the model and give its folder."
        ) from error
    _check_architecture(model_config, path)
    if len(tokenizer) <= len(tokenizer.added_tokens_decoder):  # transformers makes up an empty one
        raise UserError(f"model.path: {path} has no tokenizer. Copy the tokenizer's files into the folder.")
    on_gpu = torch.cuda.is_available()
    in_bfloat16 = config.dtype == "bfloat16" or (config.dtype == "auto" and on_gpu)
    stop_ids = _stop_ids(path, model_config, tokenizer)
    return ModelSource(
        path, model_config, tokenizer, stop_ids, torch.bfloat16 if in_bfloat16 else torch.float32
    )


def _locate(path: str) -> str:
    if path in BUILTIN:
        return str(_cached(*BUILTIN[path]))
    if path.startswith("builtin:"):
        raise UserError(f"model.path: there is no {path}. The built-in models are {' and '.join(BUILTIN)}.")
    folder = Path(path).expanduser()
    if not folder.is_dir() and (path.startswith(("/", ".", "~")) or path.count("/") > 1 or folder.exists()):
        raise UserError(f"model.path: {path} is not a folder. Give a model's folder or a hub id.")
    return str(folder)


def _cached(name: str, build: Callable[[Path], None]) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cero"
    folder, partial = cache / name, cache / f"{name}.partial"
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot create {cache}: {error.strerror}. Set XDG_CACHE_HOME.") from error
    with FileLock(cache / f"{name}.lock"):
        if not folder.is_dir():
            if partial.exists():
                shutil.rmtree(partial)
            build(partial)
            partial.rename(folder)
    return folder


def _check_architecture(config: Any, path: str) -> None:
    if config.model_type not in ARCHITECTURES:
        raise UserError(f"{path} is a {config.model_type} model. Use one of: {', '.join(ARCHITECTURES)}.")
    if "sliding_attention" in (getattr(config, "layer_types", None) or ()):
        raise UserError(f"{path} uses sliding-window attention, which the learner lacks. Use full attention.")
    if getattr(config, "quantization_config", None):
        raise UserError(f"{path} is quantised and cannot be trained. Use the model's unquantised weights.")


def _stop_ids(path: str, config: Any, tokenizer: Any) -> list[int]:
    try:
        generation = GenerationConfig.from_pretrained(path)
    except OSError:  # the file is optional
        generation = GenerationConfig.from_model_config(config)
    declared = (
        generation.eos_token_id if isinstance(generation.eos_token_id, list) else [generation.eos_token_id]
    )
    return sorted({token for token in (*declared, tokenizer.eos_token_id) if token is not None})
