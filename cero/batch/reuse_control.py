"""How much a run reuses. Under `reuse.auto` that follows how new its prompts are, and whether it is breaking."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cero.batch.advantages import with_advantages
from cero.batch.reuse_guard import ReuseGuard
from cero.config import Config
from cero.config.learner import ReuseConfig
from cero.records import Group

NEW, OLD = 2.0, 4.0  # rollouts a prompt, between which reuse fades out
# Adam takes a full step however little a batch holds, so many updates on one success break the model.
INFORMATIVE_GROUPS_AN_UPDATE = 2
THIN_SHARE = 0.15
EVEN_RULES = ("uniform", "dapo")
logger = logging.getLogger("cero")


class StepReuse(NamedTuple):
    groups: list[Group]
    settings: ReuseConfig
    rate_share: float = 1.0  # of the scheduled learning rate
    is_recovering: bool = False
    thin_share: float = 0.0  # of the step's largest advantage, below which rollouts are thinned

    def trained(self, batch: list[Group]) -> list[Group]:
        """A broken model only fails, and pushing failures down scatters it further. Its old successes restore it."""
        if not self.is_recovering:
            return batch
        return [replace(group, advantages=[max(0.0, a) for a in group.advantages or []]) for group in batch]


class ReuseControl:
    def __init__(self) -> None:
        self._guard = ReuseGuard()
        self._updates = 0  # in the whole run
        self._since_fading = 0
        self._informative_groups = 0  # in the whole run: those with a response to make more likely

    def step(self, fresh: Sequence[Group], config: Config, rollouts_a_prompt: float) -> StepReuse:
        """Once reuse has faded out, the groups are left to GRPO's own baseline."""
        reuse, groups = config.reuse, list(fresh)
        if not reuse.auto:
            if reuse.updates:
                self._watch(groups, config)
            return StepReuse(groups, reuse)
        share = min(1.0, max(0.0, (OLD - rollouts_a_prompt) / (OLD - NEW)))
        self._informative_groups += sum(map(_is_informative, groups))
        supported = self._informative_groups // INFORMATIVE_GROUPS_AN_UPDATE
        further = min(math.ceil(reuse.updates * share), supported)
        self._updates += 1 + further
        if share:
            self._watch(groups, config)
        else:
            if not self._since_fading:
                logger.info(
                    "Reuse has faded out, since the prompts have had %g rollouts each on average.", OLD
                )
            self._since_fading += 1
            if not config.allocator.has_groups_of_one:
                groups = [replace(group, advantages=None) for group in groups]
        rate_share = 0.5**self._guard.alarms * self._adams_readiness(config)
        # A KL term needs every rollout, so nothing could be skipped.
        thin_share = THIN_SHARE if share and not config.loss.kl_coefficient else 0.0
        settings = reuse.model_copy(update={"updates": further})
        is_recovering = bool(share and self._guard.alarms)
        return StepReuse(groups, settings, rate_share, is_recovering, thin_share)

    def metrics(self) -> dict[str, int]:
        return {"reuse_alarms": self._guard.alarms + self._guard.collapses}

    def state_dict(self) -> dict[str, np.ndarray]:
        return self._guard.state_dict() | {
            "updates": np.array([self._updates, self._since_fading]),
            "informative_groups": np.array(self._informative_groups),
        }

    def load_state_dict(self, state: Mapping[str, np.ndarray]) -> None:
        self._guard.load_state_dict(state)
        self._updates, self._since_fading = state["updates"].tolist()
        self._informative_groups = int(state["informative_groups"])

    def _watch(self, groups: Sequence[Group], config: Config) -> None:
        finding = self._guard.watch(groups, chosen=config.allocator.name not in EVEN_RULES)
        if finding is None:
            return
        if finding.is_collapse:
            logger.warning(
                "The policy seems to have collapsed, perhaps onto a shortcut: %s. Look at samples.jsonl. If so, "
                "start a new run with a lower optimizer.lr, or with a higher loss.confidence_penalty under the "
                "posterior baseline.",
                finding.text,
            )
            return
        fix = (
            f"The learning rate is now {0.5**self._guard.alarms:g} times optimizer.lr, and failures are left out "
            "until reuse ends. A new run at that learning rate will do better."
            if config.reuse.auto
            else "Halve optimizer.lr, or set reuse.auto=true, which does that by itself."
        )
        logger.warning("Reuse seems to be breaking this run: %s. %s", finding.text, fix)

    def _adams_readiness(self, config: Config) -> float:
        """Adam divides by the size of past gradients, and those of reuse are far smaller than GRPO's.

        This is the root of the later gradients' share in that average, so no step is longer than a new optimizer's.
        """
        if not self._since_fading:
            return 1.0
        kept = config.optimizer.betas[1] ** config.learner.mini_batches
        return math.sqrt((1 - kept**self._since_fading) / (1 - kept**self._updates))


def _is_informative(group: Group) -> bool:
    advantages = with_advantages(group, normalize_std=False, limit=None).advantages
    return any(advantage > 0 for advantage in advantages or [])
