"""The protocol of a rollout engine, and choosing one."""

import importlib.util
import logging
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

import torch

from cero.config.rollout import RolloutConfig
from cero.errors import UserError
from cero.garbage import loading_libraries
from cero.models.source import ModelSource
from cero.records import GroupRequest, Rollout, Sampling
from cero.rollout.rows import Decoding, Endings
from cero.user_code.threads import Watch, never_stop


class Engine(Protocol):
    """An engine starts asleep, with no weights of its own: they only ever come through `wake`."""

    name: str
    decode_steps: int  # passes through the model so far

    def generate(
        self,
        requests: Sequence[GroupRequest],
        sampling: Sampling,
        enough: int | None = None,
        watch: Watch = never_stop,
    ) -> Iterator[tuple[int, list[Rollout]]]:
        """Yields each request's index and rollouts as soon as they are done.

        Once whole groups hold `enough` rollouts, and none that is due is left, the rest come out unfinished.
        """

    def decoding(self, endings: Endings, may_stop_early: bool) -> AbstractContextManager[Decoding]:
        """For rows that are not all known at the start. If it `may_stop_early`, each row is always up to date."""

    def sleep(self) -> None:
        """Gives the GPU's memory back, weights included."""

    def wake(self, weights: Iterable[tuple[str, torch.Tensor]]) -> None:
        """Takes every weight by its Hugging Face name, `lm_head.weight` too where it is tied."""

    def close(self) -> None:
        """Frees everything, so that this process can start another engine."""


def choose_engine(config: RolloutConfig, source: ModelSource | None, ranks: int) -> str:
    """The engine that the config means here, checked against the job's size."""
    name = config.engine
    if name != "transformers" and importlib.util.find_spec("vllm") is None:
        fix = "Install it with the `gpu` or `cpu` extra."
        if name == "vllm":
            raise UserError(f"rollout.engine is vllm, but vLLM is not installed. {fix}")
        logging.getLogger("cero").warning(
            f"vLLM is not installed, so the slow transformers engine stands in. {fix}"
        )
        name = "transformers"
    if name != "transformers" and source is not None and not source.packs:
        from cero.rollout.vllm_models import why_not

        with loading_libraries():
            cause = why_not(source)
        if cause and name == "vllm":
            raise UserError(f"{cause}. Set rollout.engine=transformers, which is slow.")
        if cause:
            logging.getLogger("cero").warning(f"{cause}, so the slow transformers engine stands in.")
            name = "transformers"
    compiler = os.environ.get("CXX", "g++")  # as torch looks for it
    if (
        name != "transformers"
        and config.cpu_compile
        and not (torch.cuda.is_available() or shutil.which(compiler))
    ):
        raise UserError(
            f"rollout.cpu_compile needs {compiler}, which was not found. Install it, or set the key to false."
        )
    split = config.tensor_parallel
    if name == "transformers" and split > 1:
        raise UserError("rollout.tensor_parallel needs vLLM. Set it to 1 for the transformers engine.")
    if ranks % split:
        raise UserError(f"rollout.tensor_parallel is {split}. Set it to a divisor of the {ranks} ranks.")
    if source is not None and (heads := getattr(source.config, "num_attention_heads", split)) % split:
        raise UserError(
            f"rollout.tensor_parallel is {split}. Set it to a divisor of the model's {heads} heads."
        )
    return "vllm" if name == "auto" else name


def start_engine(
    name: str, config: RolloutConfig, source: ModelSource, device: torch.device, context: int
) -> Engine:
    """`context` is the most tokens that a prompt and its response can come to."""
    if name == "vllm":
        from cero.rollout.vllm_engine import VllmEngine

        return VllmEngine(config, source, device, context)
    from cero.rollout.transformers_engine import TransformersEngine

    return TransformersEngine(config, source, device)
