"""A job's rewards and environment, started together since each may need the other."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

from cero.chat.calls import offer_of
from cero.chat.turns import Template
from cero.config import Config
from cero.config.reward import ENVIRONMENT, MATH, RewardTerm
from cero.data.templating import Templater
from cero.envs.environment import Environment
from cero.envs.stage import Stage
from cero.errors import UserError
from cero.models.source import ModelSource
from cero.records import Problem, Prompt, Rollout, ToolOffer
from cero.reward import Grader
from cero.reward.grader import IGNORED_NUMBER
from cero.rollout.episodes.factory import openings

TRIED_ROWS = 3


@contextmanager
def open_task(
    config: Config,
    rewards: Mapping[str, Callable[..., Any]] | None = None,
    objects: Mapping[str, Any] | None = None,
) -> Iterator[tuple[Config, Grader, Environment | None]]:
    """The config comes back with the environment's own reward in it. The mappings hold what Python handed over."""
    with (
        Environment(config.environment, objects) if config.environment.is_on else nullcontext() as environment
    ):
        config = _with_its_reward(config, environment) if environment else config
        with Grader(config.reward, rewards, config.environment) as grader:
            if grader.ignores_the_agents_reward and environment and environment.gives_reward:
                raise UserError(IGNORED_NUMBER)
            if config.environment.concurrency and grader.batch_wide and grader.needs_environments:
                logging.getLogger("cero").warning(
                    "Under reward.per=batch, a reward that gets the environments keeps a whole batch's open, beyond "
                    "environment.concurrency. To keep to that limit, set reward.per=group."
                )
            yield config, grader, environment


def tool_offer(environment: Environment | None) -> ToolOffer | None:
    if not environment:
        return None
    calls = environment.config.calls
    return offer_of(environment.schemas, plain=calls == "plain", listed=calls == "listed")


def set_stage(config: Config, source: ModelSource, environment: Environment) -> Stage:
    templater = Templater(source.tokenizer, config.data, offer=tool_offer(environment))
    without_tools = Templater(source.tokenizer, config.data).render
    template = Template(templater.render, templater.with_bos, templater.chat, without_tools)
    # So that no episode keeps the other ranks waiting until they give up.
    seconds = config.environment.max_episode_seconds or config.trainer.timeout_minutes * 60 / 2
    return Stage(
        environment, source, template, config.reward.score_truncated, seconds, partial(_grades_words, config)
    )


def _grades_words(config: Config, problem: Problem) -> bool:
    functions = {term.function for term in config.reward.terms} - {ENVIRONMENT}
    return bool(config.teacher.path or functions - {MATH} or (functions and problem.gold))


def first_opening(stage: Stage, prompts: Sequence[Prompt], limits: tuple[int, int]) -> tuple[Prompt, Rollout]:
    """Refuses an environment that can open no episode. A single bad row is left to the run, which counts it."""
    for prompt in prompts[:TRIED_ROWS]:
        first, *again = openings(stage, [prompt] * (2 if stage.config.factory else 1), limits)
        if first.failure:
            continue
        if any(not r.failure and r.token_ids.tolist() != first.token_ids.tolist() for r in again):
            logging.getLogger("cero").warning(
                "The environment opens differently under one seed, so a group's episodes do not start from one state "
                "and their advantages are noisier. Draw from the seed that reset gets, or from the global `random`."
            )
        return prompt, first
    if stage.config.agent:
        raise UserError(f"the agent cannot begin an episode: {first.failure.rstrip('.')}.")
    raise UserError(
        f"the environment cannot open an episode: {first.failure}. Its `reset` gets a row's columns by name."
    )


def _with_its_reward(config: Config, environment: Environment) -> Config:
    reward = config.reward
    if environment.agent:  # one that is known to return the reward needs no golds checked
        return _with_terms(config, []) if environment.gives_reward and reward.is_unset else config
    if reward.uses_environment and not environment.gives_reward:
        raise UserError(
            "the environment has no `get_reward`, and was not taken for a game. Add that method, or give a reward: "
            "your own, or reward.functions=[math]. If it is a game, annotate its `step` with `-> tuple`."
        )
    if environment.is_game or not environment.gives_reward or reward.uses_environment:
        return config
    # As in TRL, `get_reward` is added to the others.
    return _with_terms(config, reward.terms)


def _with_terms(config: Config, others: Sequence[RewardTerm]) -> Config:
    """With these rewards, and then the environment's."""
    terms = [RewardTerm(**term.model_dump()) for term in others] + [RewardTerm(function=ENVIRONMENT)]
    reward = config.reward.model_copy(update={"function": None, "functions": terms})
    return config.model_copy(update={"reward": reward})
