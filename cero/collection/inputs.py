"""A job's model, prompts and engine, all checked before any weights load."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from cero.collection.collector import Collector
from cero.config import Config
from cero.data import PreparedData, prepare_data
from cero.errors import UserError
from cero.models.source import ModelSource, open_model
from cero.records import Prompt
from cero.reward import Grader
from cero.rollout.engine import choose_engine, start_engine
from cero.runtime.world import World

logger = logging.getLogger("cero")


@dataclass(frozen=True)
class Inputs:
    source: ModelSource
    data: PreparedData
    engine_name: str
    context: int


def read_inputs(config: Config, world: World, grader: Grader, *, eval_only: bool = False) -> Inputs:
    source = open_model(config.model)
    engine_name = choose_engine(config.rollout, source, world.size)
    data = world.on_main(
        lambda: prepare_data(config, source.tokenizer, grader.usable_golds, eval_only=eval_only)
    )
    show_findings(data)
    return Inputs(source, data, engine_name, needed_context(config, source, data))


def start_collector(config: Config, inputs: Inputs, world: World, grader: Grader) -> Collector:
    engine = start_engine(inputs.engine_name, config.rollout, inputs.source, world.device, inputs.context)
    return Collector(engine, grader, inputs.source, world, config.rollout.tensor_parallel)


def show_findings(data: PreparedData) -> None:
    for note in data.notes:
        logger.info("%s", note)
    for warning in data.warnings:
        logger.warning("%s", warning)


def needed_context(config: Config, source: ModelSource, data: PreparedData) -> int:
    """The most tokens that a prompt and its response can come to."""
    limit = source.config.max_position_embeddings

    def need(prompts: Sequence[Prompt], new_tokens: int, key: str) -> int:
        longest = max((len(prompt.token_ids) for prompt in prompts), default=0)
        if prompts and longest + new_tokens > limit:
            mend = f"Set {key} to at most {limit - longest}" if longest < limit else "Leave that prompt out"
            raise UserError(
                f"a prompt of {longest:,} tokens and {key}={new_tokens} do not fit in the model's context "
                f"of {limit:,} tokens. {mend}."
            )
        return longest + new_tokens if prompts else 0

    held_out = [prompt for prompts in data.evals.values() for prompt in prompts]
    return max(
        need(data.train, config.rollout.max_new_tokens, "rollout.max_new_tokens"),
        need(held_out, config.eval_new_tokens, "eval.max_new_tokens"),
    )
