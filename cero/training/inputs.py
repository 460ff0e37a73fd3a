"""A job's model, prompts and engine, all checked before any weights load."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from cero.config import Config
from cero.data import PreparedData, prepare_data
from cero.data.prepare import report_kept_overlap
from cero.data.rules import NEW_RUN, RunRules
from cero.data.sources import ARITHMETIC
from cero.distributed.world import ALONE, Replica, World
from cero.envs.environment import Environment
from cero.envs.stage import Stage
from cero.errors import UserError
from cero.models.source import ModelSource, open_model
from cero.records import Prompt, Rollout
from cero.reward import Grader
from cero.rollout.collector import Collector, Task
from cero.rollout.engine import Engine, choose_engine, start_engine
from cero.rollout.episodes.factory import player_for
from cero.rollout.no_engine import NoEngine
from cero.rollout.row_calls import RowCalls, row_calls
from cero.training.task import first_opening, set_stage, tool_offer

logger = logging.getLogger("cero")


class Findings(Protocol):
    @property
    def notes(self) -> list[str]: ...

    @property
    def warnings(self) -> list[str]: ...


@dataclass(frozen=True)
class Inputs:
    source: ModelSource
    data: PreparedData
    engine_name: str
    context: int
    stage: Stage | None = None
    first_episode: tuple[Prompt, Rollout] | None = None  # as it opens
    row_calls: RowCalls | None = None
    tasks: Mapping[str, "TaskInputs"] = field(default_factory=dict)  # if joined from each task's own


@dataclass(frozen=True)
class TaskInputs:
    config: Config
    grader: Grader
    inputs: Inputs


def read_inputs(
    config: Config,
    world: World,
    grader: Grader,
    *,
    eval_only: bool = False,
    ranks: int | None = None,
    begun: Sequence[Prompt] = (),
    environment: Environment | None = None,
) -> Inputs:
    """`begun` are the training prompts of a run that keeps those it began with."""
    source = open_model(config.model)
    engine_name = engine_for(config, source, ranks or world.size, training=not eval_only)
    return read_task(config, world, source, engine_name, grader, environment, eval_only, begun)


def read_task(
    config: Config,
    world: World,
    source: ModelSource,
    engine_name: str,
    grader: Grader,
    environment: Environment | None,
    eval_only: bool,
    begun: Sequence[Prompt],
    rules: RunRules = NEW_RUN,
) -> Inputs:
    stage = set_stage(config, source, environment) if environment else None
    data = world.on_main(
        lambda: prepare_data(
            config,
            source.tokenizer,
            grader.usable_golds,
            eval_only=eval_only or config.only_imitates or bool(begun),
            near_misses=grader.near_misses,
            offer=tool_offer(environment),
            rules=rules,
        )
    )
    data.train += begun
    fit_to_reward(config, data, grader)
    if begun:
        report_kept_overlap(config, data)
    show_findings(data)
    inputs = fitted_inputs(config, source, data, engine_name)
    if stage is None:
        return inputs
    # Without a template, a row that has no prompt has no tokens. The probes of the sampler need one.
    data.train = [
        prompt if prompt.token_ids else replace(prompt, token_ids=source.stop_ids[:1])
        for prompt in data.train
    ]
    new_tokens = config.rollout.max_new_tokens if data.train else config.eval_new_tokens
    prompts, limits = (
        data.train or next(iter(data.evals.values()), []),
        (inputs.context - new_tokens, new_tokens),
    )
    first = world.on_main(lambda: first_opening(stage, prompts, limits)) if prompts else None
    return replace(inputs, stage=stage, first_episode=first)


def engine_for(config: Config, source: ModelSource | None, ranks: int, *, training: bool = True) -> str:
    """A run that only imitates starts vLLM only if it is named, and there is something to evaluate."""
    if training and config.only_imitates and not (config.evaluates and config.rollout.engine == "vllm"):
        return "transformers" if config.evaluates else NoEngine.name
    return choose_engine(config.rollout, source, ranks)


def fitted_inputs(config: Config, source: ModelSource, data: PreparedData, engine_name: str) -> Inputs:
    for prompts in (data.train, *data.evals.values()):
        source.require_embeddings(max(prompt.token_ids, default=0) for prompt in prompts)
    context = needed_context(config, source, data)
    fitted = source.for_context(context)
    if fitted.own_rope and not source.own_rope:
        logger.warning(
            f"Sequences may reach {context:,} tokens, so this LongRoPE model uses its long factors at every length, "
            "as vLLM does. To keep the short ones, lower rollout.max_new_tokens and eval.max_new_tokens until a "
            f"prompt and its response fit in {fitted.own_rope['original_max_position_embeddings']:,}."
        )
    calls = row_calls(config, fitted, [data.train, *data.evals.values()])
    return Inputs(fitted, data, engine_name, context, row_calls=calls)


def fit_to_reward(config: Config, data: PreparedData, grader: Grader) -> None:
    """Requires the columns that the reward asks for. Sums that a config merely inherits are left out instead."""
    if not (config.reward.uses_own or config.environment.agent):
        return
    rows = [prompt.problem.row for prompt in data.train if prompt.problem.row]
    if data.train:
        grader.require_columns(_columns(data.train), "data.train")
    own_task = not config.reward.uses_math and (
        config.reward.functions or any(not isinstance(r.gold, str) for r in rows)
    )
    if config.environment.agent:  # which may read any column, or give the reward itself
        own_task = own_task or any(row.gold is None or len(row.columns) > 2 for row in rows)
    if rows and ARITHMETIC in {*config.eval.sets} & {*data.evals} and (own_task or grader.needs_columns):
        del data.evals[ARITHMETIC]
        data.warnings.append(
            "the built-in sums are not evaluated under a reward for another task. Set eval.sets to your own."
        )
    for name, prompts in data.evals.items():
        grader.require_columns(_columns(prompts), f"the evaluation set {name}")


def _columns(prompts: Sequence[Prompt]) -> list[str]:
    return list(
        {name: None for prompt in prompts if prompt.problem.row for name in prompt.problem.row.columns}
        | ({"calls": None} if any(prompt.tools for prompt in prompts) else {})
    )


def start_collector(config: Config, inputs: Inputs, world: World, grader: Grader | None = None) -> Collector:
    if inputs.engine_name == NoEngine.name:
        return Collector(
            NoEngine(), grader or next(iter(inputs.tasks.values())).grader, inputs.source, world, 1
        )
    # An evaluation after imitating gets this engine, whatever vLLM's settings.
    if inputs.engine_name == "transformers":
        config = config.model_copy(
            update={"rollout": config.rollout.model_copy(update={"tensor_parallel": 1})}
        )
    engine = start_engine(inputs.engine_name, config.rollout, inputs.source, world.device, inputs.context)
    return collector_on(engine, config, inputs, world, grader)


def collector_on(
    engine: Engine, config: Config, inputs: Inputs, world: World, grader: Grader | None = None
) -> Collector:
    """`grader` is for the inputs of a lone task. Joined ones hold their tasks' graders."""
    split, tasks = config.rollout.tensor_parallel, {}
    for name, own in ({"": TaskInputs(config, grader, inputs)} if grader else inputs.tasks).items():
        on_this_engine = own.config.model_copy(update={"rollout": config.rollout})
        player = player_for(on_this_engine, own.inputs.stage, own.inputs.context, own.grader)
        tasks[name] = Task(own.grader, player, own.inputs.row_calls)
    has_turns = any(task.player.has_turns for task in tasks.values())
    return Collector(
        engine,
        next(iter(tasks.values())).grader,
        inputs.source,
        world,
        split,
        tasks=tasks,
        replica=Replica.of(world, split, config.trainer.timeout_minutes) if has_turns else ALONE,
        stop=config.rollout.stop,
    )


def show_findings(data: Findings) -> None:
    for note in data.notes:
        logger.info("%s", note)
    for warning in data.warnings:
        logger.warning("%s", warning)


def needed_context(config: Config, source: ModelSource, data: PreparedData) -> int:
    """The most tokens that a prompt and its response can come to."""
    limit = source.context

    def need(prompts: Sequence[Prompt], new_tokens: int, key: str) -> int:
        longest = max((len(prompt.token_ids) for prompt in prompts), default=0)
        if prompts and longest + new_tokens > limit:
            mend = f"Set {key} to at most {limit - longest}" if longest < limit else "Leave that prompt out"
            raise UserError(
                f"a prompt of {longest:,} tokens and {key}={new_tokens} do not fit in the model's context "
                f"of {limit:,} tokens. {mend}."
            )
        if config.environment.opens_episodes:  # its openings are not known yet
            longest = max(longest, min(config.data.max_prompt_tokens, limit - new_tokens))
        return longest + new_tokens if prompts else 0

    held_out = [prompt for prompts in data.evals.values() for prompt in prompts]
    return max(
        need(data.train, config.rollout.max_new_tokens, "rollout.max_new_tokens"),
        need(held_out, config.eval_new_tokens, "eval.max_new_tokens"),
    )
