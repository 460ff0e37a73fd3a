"""`cero_learned`: CERO's posterior and budget, with a prior that is learned from the prompts themselves.

It has no duals and no passes over the pool. Every plan is a fresh draw, and counts as one epoch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cero.allocation import prior
from cero.allocation.arrays import Flags, Floats, Ints
from cero.allocation.base import Allocator, Plan
from cero.errors import UserError

FADED = 1e-3  # of one rollout: a prompt with less evidence is left out of the fit


class CeroLearned(Allocator):
    predicts = True
    _never_changed = ("_features",)
    # Linear algebra may round differently from host to host, so a job has one rank compute for all.
    compute_once: Callable[[Callable[[], Any]], Any] = staticmethod(lambda compute: compute())

    def prepare(self) -> None:
        self._largest_group = self.config.group_size or 1
        self._retention = 1.0
        a, b = self.config.prior
        self._wins, self._losses = self.posterior_a - a, self.posterior_b - b  # faded
        self._features = np.zeros((self.size, 0), np.float32)
        self._parameters = prior.starting_parameters(0)
        self.prior_mean, self._strength = np.full(self.size, a / (a + b)), a + b

    def compute_with(self, once: Callable[[Callable[[], Any]], Any]) -> None:
        self.compute_once = once

    @property
    def wants_features(self) -> bool:
        return self.config.learned.prior == "features" and self._features.shape[1] == 0

    def set_features(self, features: ArrayLike) -> None:
        """[prompt, dimension]. They become part of the saved state."""
        raw = checked_features(features, self.size)
        self._features = self.compute_once(lambda: prior.compress(raw))
        self._parameters = prior.starting_parameters(self._features.shape[1])

    @property
    def finished(self) -> bool:
        return self.left < min(2, self._largest_group)

    @property
    def chances(self) -> Floats:
        """Each prompt's chance of being the first one drawn."""
        settings, q = self.config.learned, self.informativeness
        weights = (q / q.max()) ** settings.sharpness
        weights *= (self.posterior_b / (self.posterior_a + self.posterior_b)) ** settings.hardness
        return (1 - settings.floor) * weights / weights.sum() + settings.floor / self.size

    def plan(self, room: int) -> Plan:
        self._require_plannable(room)
        if self.config.learned.prior != "fixed":
            self._parameters, self.prior_mean, self._strength = self.compute_once(self._refit)
        self.posterior_a = self._strength * self.prior_mean + self._wins
        self.posterior_b = self._strength * (1 - self.prior_mean) + self._losses
        # A draw that had to take most of the pool would leave nothing to choose.
        groups = min(-(-min(room, self.left) // self._largest_group), max(1, self.size // 2))
        prompts = self.compute_once(lambda: self._draw(groups))
        counts = np.minimum(self.group_sizes()[prompts], self.left - self._largest_group * np.arange(groups))
        self.spent += int(counts.sum())
        self._pending = Plan(prompts, counts, self.epoch, predicted=self.prior_mean[prompts])
        return self._pending

    def group_sizes(self) -> Ints:
        """What each prompt gets if it is drawn."""
        return np.full(self.size, self._largest_group)

    def metrics(self) -> dict[str, float]:
        return {"prior_strength": self._strength}

    def prompt_columns(self) -> dict[str, np.ndarray]:
        return super().prompt_columns() | {"prior_mean": self.prior_mean.copy()}

    def _refit(self) -> tuple[Floats, Floats, float]:
        seen, parameters = self._wins + self._losses > FADED, self._parameters
        if seen.any():
            parameters = prior.fit(parameters, self._features[seen], self._wins[seen], self._losses[seen])
        return parameters, *prior.predict(parameters, self._features)

    def _draw(self, count: int) -> Ints:
        """Distinct prompts: the first to finish a race whose speeds are the chances."""
        times = np.random.default_rng([self._seed, self.epoch]).exponential(size=self.size)
        with np.errstate(divide="ignore"):
            return np.argsort(times / self.chances, kind="stable")[:count]

    def _review(self, plan: Plan, successes: Ints) -> Flags:
        kept = 0.5 ** (int(plan.counts.sum()) / self.batch_rollouts / self.config.learned.half_life)
        self._wins, self._losses = kept * self._wins, kept * self._losses
        self._wins[plan.prompts] += successes
        self._losses[plan.prompts] += plan.counts - successes
        return super()._review(plan, successes)


def checked_features(features: ArrayLike, size: int) -> prior.Features:
    raw = np.asarray(features, np.float32)
    if raw.ndim != 2 or len(raw) != size or raw.size == 0 or not np.isfinite(raw).all():
        raise UserError(
            f"features must be a row of finite numbers for each of the {size:,} prompts. "
            f"These have the shape {raw.shape}, and {int((~np.isfinite(raw)).sum()):,} are not finite."
        )
    return raw
