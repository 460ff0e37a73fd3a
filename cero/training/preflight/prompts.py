"""Whether a task's prompts suit its reward, its environment and the model's context."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from cero.config import Config
from cero.data.prepare import PreparedData
from cero.data.sources import ARITHMETIC
from cero.errors import UserError
from cero.models.source import ModelSource
from cero.records import Prompt, Rollout, Sampling
from cero.reward import Grader
from cero.rollout.episodes.agent_session import why_it_made_no_call
from cero.rollout.episodes.factory import openings
from cero.rollout.episodes.limiter import Limits
from cero.task import Task

TRIED_ROWS = 3


def first_opening(task: Task, data: PreparedData, context: int) -> tuple[Prompt, Rollout]:
    """Refuses an environment that can open no episode. A single bad row is left to the run, which counts it."""
    config = task.config
    new_tokens = config.rollout.max_new_tokens if data.train else config.eval_new_tokens
    limits = Limits(context, Sampling(new_tokens, config.rollout.temperature))
    for prompt in (data.train or next(iter(data.evals.values())))[:TRIED_ROWS]:
        first, *again = openings(task, [prompt] * (2 if config.environment.factory else 1), limits)
        if first.failure:
            continue
        if any(not r.failure and r.token_ids.tolist() != first.token_ids.tolist() for r in again):
            logging.getLogger("cero").warning(
                "The environment opens differently under one seed, so a group's episodes do not start from one state "
                "and their advantages are noisier. Draw from the seed that reset gets, or from the global `random`."
            )
        return prompt, first
    if config.environment.agent:
        raise UserError(f"the agent cannot begin an episode: {why_it_made_no_call(first)}")
    raise UserError(
        f"the environment cannot open an episode: {first.failure}. Its `reset` gets a row's columns by name."
    )


def with_a_token_each(prompts: Sequence[Prompt], source: ModelSource) -> list[Prompt]:
    """Without a template, a row that has no prompt has no tokens. The probes of the sampler need one."""
    return [
        prompt if prompt.token_ids else replace(prompt, token_ids=source.stop_ids[:1]) for prompt in prompts
    ]


def reads_row_calls(task: Task, prompts: Sequence[Prompt]) -> bool:
    """Whether rows offer tools, and there is a reward that could ask for their calls."""
    return task.config.reward.uses_own and any(prompt.tools for prompt in prompts)


def require_readable_calls(task: Task, prompts: Sequence[Prompt]) -> None:
    if not reads_row_calls(task, prompts):
        return
    try:
        _ = task.renderer.form
    except UserError as error:
        raise UserError(
            "the rows offer tools, but no known parser reads a call as this chat template writes it. Give the "
            "tokenizer a `response_template`, or set `ignore_columns` to tools."
        ) from error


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


def needed_context(config: Config, source: ModelSource, data: PreparedData) -> int:
    """The most tokens that a prompt and its response can come to."""
    limit = source.context

    def need(prompts: Sequence[Prompt], new_tokens: int, key: str) -> int:
        longest = max((len(prompt.token_ids) for prompt in prompts), default=0)
        if prompts and longest + new_tokens > limit:
            fix = f"Set {key} to at most {limit - longest}" if longest < limit else "Leave that prompt out"
            raise UserError(
                f"a prompt of {longest:,} tokens and {key}={new_tokens} do not fit in the model's context "
                f"of {limit:,} tokens. {fix}."
            )
        if config.environment.opens_episodes:  # its openings are not known yet
            longest = max(longest, min(config.data.max_prompt_tokens, limit - new_tokens))
        return longest + new_tokens if prompts else 0

    held_out = [prompt for prompts in data.evals.values() for prompt in prompts]
    return max(
        need(data.train, config.rollout.max_new_tokens, "rollout.max_new_tokens"),
        need(held_out, config.eval_new_tokens, "eval.max_new_tokens"),
    )
