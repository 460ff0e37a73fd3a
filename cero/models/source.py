"""A model's config and tokenizer, checked before any weights load."""

import copy
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from transformers import (
    MODEL_FOR_CAUSAL_LM_MAPPING,
    MODEL_FOR_MASKED_LM_MAPPING,
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForImageTextToText,
    GenerationConfig,
)
from transformers.utils import GENERATION_CONFIG_NAME

from cero.config.learner import ModelConfig
from cero.errors import UserError
from cero.models.builtin import builtin_folder
from cero.models.fingerprint import fingerprint
from cero.models.grammars import Grammars
from cero.models.saving import Weights, save_in_shards, saving_generation_config
from cero.models.tokenizer import content_tags, end_of_turn, load_tokenizer, possible_tokens
from cero.models.vision.encoder import Encoder
from cero.models.vision.families import ALSO_FOR_TEXT, FAMILIES
from cero.models.vision.files import open_vision, processor_folder, save_processor
from cero.models.vision.vision import Vision
from cero.models.wrappers import TEXT_MODEL_KEYS

# The learner packs these into a prefix tree, which is exact for them. Each is let in by a test.
ARCHITECTURES = ("llama", "qwen2", "qwen3", "qwen3_moe", "qwen2_5_vl_text", "qwen3_vl_text")
SHOWN_TOKENS = re.compile(r"think|thought|channel|<\|message\|>|_of_box", re.IGNORECASE)


class UnreachableModelError(UserError):
    """A hub id that could not be fetched. A dry run goes on without it."""


@dataclass(frozen=True)
class DeclaredEnds:
    """The end tokens that a model's own files name, whatever tokenizer it is given."""

    in_config: frozenset[int] = frozenset()
    in_generation_config: frozenset[int] = frozenset()

    def includes(self, token: int) -> bool:
        return token in self.in_config or token in self.in_generation_config


@dataclass(frozen=True)
class ModelSource:
    path: str
    config: Any
    tokenizer: Any
    stop_ids: list[int]
    dtype: torch.dtype
    wrapper: str | None = None  # the type of the model at `path`, if `config` is only that of its text model
    own_rope: dict[str, Any] | None = None  # the model's own settings, where `for_context` changed them
    declared_ends: DeclaredEnds = DeclaredEnds()
    vision: Vision | None = None  # if the model at `path` could see images
    encoder: Encoder | None = None  # likewise
    processor_path: str = ""

    @property
    def seen_by(self) -> Vision | None:
        """Its vision, if the whole model is trained and not only its text model."""
        return None if self.wrapper else self.vision

    @property
    def whole_config(self) -> Any:
        """Of what is trained. `config` is always that of the text model."""
        return self.seen_by.config if self.seen_by else self.config

    @property
    def banned_ids(self) -> tuple[int, ...]:
        return self.seen_by.banned if self.seen_by else ()

    def seeing(self) -> "ModelSource":
        """The whole model, for one that was opened as its text model."""
        return replace(self, wrapper=None)

    @property
    def packs(self) -> bool:
        """Whether every token attends to all before it, with positions that do not depend on the batch."""
        kinds = getattr(self.config, "layer_types", None)
        windowed = (
            "sliding_attention" in kinds if kinds else getattr(self.config, "use_sliding_window", False)
        )
        rope = (getattr(self.config, "rope_parameters", None) or {}).get("rope_type")
        return (
            self.config.model_type in ARCHITECTURES and not windowed and rope not in ("dynamic", "longrope")
        )

    @property
    def context(self) -> int:
        """The most tokens in a sequence. A recurrent model names no limit."""
        return getattr(self.config, "max_position_embeddings", None) or sys.maxsize

    @cached_property
    def grammars(self) -> Grammars:
        return Grammars(self.tokenizer, self.config.vocab_size, self.stop_ids)

    def outline(self) -> Any:
        return outline_of(self.whole_config)

    def require_embeddings(self, token_ids: Iterable[int]) -> None:
        """Refuses if one of these tokens has no row in the model's embeddings."""
        rows = self.config.vocab_size
        missing = sorted({token for token in token_ids if token >= rows})
        if missing:
            first = self.tokenizer.convert_ids_to_tokens(missing[0])
            raise UserError(
                f"the tokenizer is larger than the model: {self.path} has embeddings for {rows:,} tokens, and none "
                f"for {first!r} (number {missing[0]:,}), which can occur in this run. Use the tokenizer that the model "
                "was trained with, or call model.resize_token_embeddings(len(tokenizer)) and save the model again."
            )

    def load(self, attention: str | None = None) -> Any:
        """The model with its weights, on the CPU."""
        if attention is None and getattr(self.config, "attn_logit_softcapping", None):
            attention = "eager"  # the default kernel would leave the cap out, without a word
        try:
            model, report = _model_class(self.whole_config).from_pretrained(
                self.path,
                config=copy.deepcopy(self.whole_config),
                dtype=self.dtype,
                attn_implementation={"text_config": attention} if self.seen_by and attention else attention,
                key_mapping=TEXT_MODEL_KEYS if self.wrapper else None,
                output_loading_info=True,
                trust_remote_code=False,
                weights_only=True,
            )
        except OSError as error:
            raise UserError(f"cannot load the weights of {self.path}: {error}") from error
        if report["missing_keys"]:
            missing = ", ".join(sorted(report["missing_keys"])[:3])
            raise UserError(f"{self.path} lacks weights such as {missing}. Fetch or save the model again.")
        return model

    def for_context(self, context: int) -> "ModelSource":
        """The model as vLLM runs it when sequences may be this long.

        Past its original context, a LongRoPE model takes other factors. transformers decides that by each batch's
        longest sequence, and vLLM once for all.
        """
        rope = getattr(self.config, "rope_parameters", None) or {}
        if rope.get("rope_type") != "longrope" or context <= rope["original_max_position_embeddings"]:
            return self
        config = copy.deepcopy(self.config)
        for name in ("factor", "mscale"):
            if f"long_{name}" in rope:
                config.rope_parameters[f"short_{name}"] = rope[f"long_{name}"]
        return replace(self, config=config, own_rope=self.own_rope or rope)

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.path)

    def save(self, model: Any, weights: Mapping[str, torch.Tensor] | Weights, folder: Path) -> None:
        """Writes a Hugging Face folder. `weights` has a tied head under both names, and `model` is left alone."""
        if self.wrapper:
            model._weight_conversions = None  # or the text model would be saved under the whole model's names
        # Whoever samples from it must stop where training did.
        generation = copy.deepcopy(model.generation_config)
        if set(self.stop_ids) != _eos_ids(generation):
            generation.eos_token_id = self.stop_ids
        with saving_generation_config(model, generation, folder):
            save_in_shards(model, weights.items() if isinstance(weights, Mapping) else weights, folder)
        if self.own_rope:
            config = copy.deepcopy(model.config)
            config.rope_parameters = self.own_rope
            config.save_pretrained(folder)
        self.save_processor(folder)

    def save_processor(self, folder: Path) -> None:
        self.tokenizer.save_pretrained(folder)
        if self.seen_by:
            save_processor(self.seen_by, self.processor_path, folder)

    def decode(self, token_ids: Sequence[int]) -> str:
        return self.tokenizer.decode(
            [token for token in token_ids if token >= 0 and token not in self._hidden_ids]
        )

    @cached_property
    def _hidden_ids(self) -> set[int]:
        """Special tokens, but for those that mark thinking or a part of the reply: rewards must see those."""
        added = self.tokenizer.added_tokens_decoder.items()
        special = {token.content: index for index, token in added if token.special}
        tags = content_tags(self.tokenizer, special)
        hidden = {index for text, index in special.items() if not (text in tags or SHOWN_TOKENS.search(text))}
        return hidden | (set(self.stop_ids) - {special[tag] for tag in tags})


def outline_of(config: Any) -> Any:
    """The modules and shapes of a transformers config's model, without weights."""
    with torch.device("meta"):
        return _model_class(config).from_config(copy.deepcopy(config), trust_remote_code=False)


def _model_class(config: Any) -> Any:
    return AutoModelForImageTextToText if config.model_type in FAMILIES else AutoModelForCausalLM


def open_model(config: ModelConfig) -> ModelSource:
    path = _locate(config.path)
    try:
        model_config = AutoConfig.from_pretrained(path, trust_remote_code=False)
        tokenizer = load_tokenizer(_locate(config.tokenizer) if config.tokenizer else path)
    except (OSError, ValueError) as error:
        if "trust_remote_code" in str(error):
            raise UserError(
                f"model.path: {path} or its tokenizer needs Python code of its own, which CERO never runs. "
                "Choose a model and a tokenizer that transformers knows."
            ) from error
        cause = str(error).splitlines()[0]
        if Path(path).exists():
            raise UserError(f"model.path: {path} is not a Hugging Face model folder: {cause}") from error
        raise UnreachableModelError(
            f"model.path: {path!r} is no local folder, and the hub did not give it ({cause}) "
            "Check the name and the network, or download the model and give its folder."
        ) from error
    text_config = model_config.get_text_config()
    _check_architecture(model_config, text_config, path)
    if len(tokenizer) <= len(tokenizer.added_tokens_decoder):  # transformers makes up an empty one
        raise UserError(f"model.path: {path} has no tokenizer. Copy the tokenizer's files into the folder.")
    processor_path = _processor_path(config, model_config, path)
    vision = open_vision(config, model_config, tokenizer, processor_path) if processor_path else None
    on_gpu = torch.cuda.is_available()
    in_bfloat16 = config.dtype == "bfloat16" or (config.dtype == "auto" and on_gpu)
    stop_ids = _stop_ids(path, model_config, tokenizer)
    declared = DeclaredEnds(_eos_ids(model_config), _eos_ids(_generation_config(path, model_config)))
    dtype = torch.bfloat16 if in_bfloat16 else torch.float32
    source = ModelSource(path, text_config, tokenizer, stop_ids, dtype, declared_ends=declared)
    source.require_embeddings(possible_tokens(tokenizer))
    if text_config is model_config:
        return source
    if hasattr(model_config, "tie_word_embeddings"):
        text_config.tie_word_embeddings = model_config.tie_word_embeddings
    source = replace(source, wrapper=model_config.model_type)
    if vision is None:
        return source
    encoder = Encoder(vision, path, dtype, config.image_cache_mib * 2**20)
    source = replace(source, vision=vision, encoder=encoder, processor_path=processor_path)
    return source.seeing() if _must_see(config, model_config) else source


def _must_see(config: ModelConfig, model_config: Any) -> bool:
    is_for_images = model_config.model_type in FAMILIES and model_config.model_type not in ALSO_FOR_TEXT
    return bool(is_for_images or config.images or config.train_vision or config.image_processor)


def _processor_path(config: ModelConfig, model_config: Any, path: str) -> str:
    """Empty for a model that is not to see, or cannot."""
    kind, must_see = model_config.model_type, _must_see(config, model_config)
    if must_see and kind not in FAMILIES:
        raise UserError(
            f"images are offered only for {', '.join(FAMILIES)} models, and {path} is a {kind} model. Remove "
            "model.images, model.train_vision and model.image_processor."
        )
    if must_see and config.images is False:
        raise UserError(
            f"model.images is false, but this {kind} model is to be trained whole. Remove that key."
        )
    if kind not in FAMILIES or config.images is False:
        return ""
    found = processor_folder(_locate(config.tokenizer or config.path), path)
    if must_see and not found:
        raise UserError(
            f"model.path: {path} has no image processor. Give one in model.tokenizer, or in Python as `tokenizer`."
        )
    return found or ""


def _locate(path: str) -> str:
    if path.startswith("builtin:"):
        return str(builtin_folder(path))
    folder = Path(path).expanduser()
    if not folder.is_dir() and (path.startswith(("/", ".", "~")) or path.count("/") > 1 or folder.exists()):
        raise UserError(f"model.path: {path} is not a folder. Give a model's folder or a hub id.")
    return str(folder)


def _check_architecture(config: Any, text_config: Any, path: str) -> None:
    # BERT and its kin have a causal head too, but read in both directions unless they are told otherwise.
    both_ways = (
        getattr(config, "is_encoder_decoder", False)
        or getattr(text_config, "use_bidirectional_attention", None) is True
        or getattr(text_config, "prefix_lm", False)
    )
    is_encoder = type(text_config) in MODEL_FOR_MASKED_LM_MAPPING and not getattr(
        text_config, "is_decoder", False
    )
    is_causal = type(text_config) in MODEL_FOR_CAUSAL_LM_MAPPING or config.model_type in FAMILIES
    if not is_causal or both_ways or is_encoder:
        raise UserError(
            f"{path} is a {config.model_type} model, which is no causal language model. Choose one that is."
        )
    if getattr(config, "quantization_config", None):
        raise UserError(f"{path} is quantised and cannot be trained. Use the model's unquantised weights.")


def _stop_ids(path: str, config: Any, tokenizer: Any) -> list[int]:
    declared = _eos_ids(_generation_config(path, config))
    return sorted(
        {token for token in (*declared, tokenizer.eos_token_id, end_of_turn(tokenizer)) if token is not None}
    )


def _generation_config(path: str, config: Any) -> Any:
    try:
        return GenerationConfig.from_pretrained(path)
    except OSError:  # the file is optional
        return GenerationConfig.from_model_config(config)
    except ValueError as error:
        raise UserError(
            f"model.path: transformers cannot load the {GENERATION_CONFIG_NAME} of {path}: {error} Correct that file."
        ) from error


def _eos_ids(config: Any) -> frozenset[int]:
    """Of a model's config or its generation config, which may name none, one or a list."""
    declared = getattr(config, "eos_token_id", None)
    if declared is None:
        return frozenset()
    return frozenset(declared if isinstance(declared, list) else [declared])
