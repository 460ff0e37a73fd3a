"""Building the allocator that a config names."""

import inspect
import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cero.allocation.arrays import Floats, Ints
from cero.allocation.base import Allocator
from cero.allocation.baselines import Dapo, Uniform
from cero.allocation.by_task import ByTask
from cero.allocation.cero_rules import Cero, CeroPrinted, CeroRounds
from cero.allocation.knapsack import Knapsack
from cero.allocation.learned import CeroLearned
from cero.allocation.warm_start import initial_evidence
from cero.config.allocator import BASELINES, AllocatorConfig
from cero.errors import UserError
from cero.user_code.plugins import import_object

RULES: dict[str, type[Allocator]] = {
    "cero": Cero,
    "cero_learned": CeroLearned,
    "cero_printed": CeroPrinted,
    "cero_rounds": CeroRounds,
    "uniform": Uniform,
    "dapo": Dapo,
    "knapsack": Knapsack,
}
# Changing only the name of a tuned config must give its baseline, so these get a notice and not an error.
UNREAD = dict.fromkeys(BASELINES, ("max_rollouts", "eta", "prior", "ageing", "forgetting")) | {
    "cero_printed": ("ageing",),
    "cero_rounds": ("max_rollouts", "eta", "ageing"),
    "cero_learned": ("max_rollouts", "eta", "ageing", "forgetting"),
}
SHARING_RULES = ("cero", "cero_learned")  # the others take tasks without weights as one pool
logger = logging.getLogger("cero")


def create_allocator(
    config: AllocatorConfig,
    prompt_ids: Sequence[str],
    *,
    seed: int,
    batch_rollouts: int,
    pass_rates: Sequence[float | None] | None = None,
    features: ArrayLike | None = None,
    tasks: ArrayLike | None = None,
    weights: ArrayLike | None = None,
) -> Allocator:
    """The allocator for a pool of prompts. Ids match a warm start; plans name prompts by position.

    `features` is [prompt, dimension], for `cero_learned`. Without them it fits one prior for all prompts.
    `tasks` is each prompt's task, numbered from 0, and `weights` is each task's share of the budget.
    """
    if len(prompt_ids) == 0 or batch_rollouts < 1:
        raise UserError("an allocator needs at least one prompt, and a batch of at least one rollout.")
    if pass_rates is not None and config.name in BASELINES:
        raise UserError(
            f"pass rates are for the CERO rules; {config.name} would ignore them. "
            "Set data.pass_rate_column to null."
        )
    for key in UNREAD.get(config.name, ()):
        if key == "prior" and config.passes_in_pairs:  # reuse.auto sets both, for the baseline
            continue
        if getattr(config, key) != AllocatorConfig.model_fields[key].default:
            logger.info("allocator.%s does not affect how %s allocates.", key, config.name)
    rule = _import_rule(config) if config.is_custom else RULES[config.name]
    evidence = initial_evidence(config, prompt_ids, pass_rates)
    tasks, weights = _checked_tasks(tasks, weights, len(prompt_ids))
    if tasks.any() and (weights is not None or config.name in SHARING_RULES):
        by_task = ByTask(rule, config, evidence, tasks, weights, seed=seed, batch_rollouts=batch_rollouts)
        allocator: Allocator = by_task
        _warn_of_unsaved_state(by_task.parts[0])
    else:
        allocator = rule(config, evidence, seed=seed, batch_rollouts=batch_rollouts)
        _warn_of_unsaved_state(allocator)
    if features is not None:
        if not (isinstance(allocator, CeroLearned | ByTask) and allocator.wants_features):
            raise UserError(
                "only cero_learned reads features, and only with learned.prior=features. Leave them out."
            )
        allocator.set_features(features)
    return allocator


def _checked_tasks(
    tasks: ArrayLike | None, weights: ArrayLike | None, size: int
) -> tuple[Ints, Floats | None]:
    numbers = np.zeros(size, np.int64) if tasks is None else np.asarray(tasks)
    count = len(np.unique(numbers))
    if numbers.shape != (size,) or not np.array_equal(np.unique(numbers), np.arange(count)):
        raise UserError(f"tasks must give each of the {size:,} prompts a number from 0, and skip no number.")
    shares = None if weights is None else np.asarray(weights, float)
    if shares is not None and (shares.shape != (count,) or not (np.isfinite(shares) & (shares > 0)).all()):
        raise UserError(f"weights must be a positive number for each of the {count:,} tasks, not {shares}.")
    return numbers.astype(np.int64), shares


def _import_rule(config: AllocatorConfig) -> type[Allocator]:
    rule = import_object(config.name, "allocator.name")
    if not (isinstance(rule, type) and issubclass(rule, Allocator)) or inspect.isabstract(rule):
        raise UserError(
            f"allocator.name: {config.name} must be a subclass of cero.allocation.Allocator "
            "that defines group_sizes()."
        )
    try:
        inspect.signature(rule.prepare).bind(None, **config.options)
    except TypeError as error:
        raise UserError(f"allocator.options do not fit prepare() of {config.name}: {error}.") from error
    return rule


def _warn_of_unsaved_state(allocator: Allocator) -> None:
    if type(allocator).state_dict is not Allocator.state_dict:
        return
    for name, value in vars(allocator).items():
        if isinstance(value, list | dict | set | np.random.Generator):
            logger.warning(
                "%s: checkpoints will not hold the attribute %r. If it changes during a run, make it a "
                "NumPy array, or extend state_dict() and load_state_dict().",
                allocator.config.name,
                name,
            )
