"""The three forms of CERO. Each samples a prompt when its slope is above the budget's price.

A slope moves only when its own prompt is visited, and the price needs no rewards. So deciding a whole epoch
at its start and moving every slope at its end gives exactly what the prompt-by-prompt algorithm does.
"""

import math

import numpy as np

from cero.allocation.ageing import RETENTIONS, best_retention, fit_of_retentions, leaning_to_hard
from cero.allocation.arrays import Floats, Ints
from cero.allocation.base import Allocator
from cero.allocation.utility import supported_rollouts
from cero.errors import UserError

SMALLEST_SLOPE = 1e-12  # ε, which keeps z*(θ) finite
ROUND_HEADROOM = 66 / 64  # the later paper's largest round over its average one
LONGEST_WAIT = (
    8  # epochs without a visit. It grows with the run, so that an endless one wastes no fixed share
)


class Cero(Allocator):
    """Algorithm 1 with both duals in units of η/4, and a price that moves at every prompt.

    With `ageing`, the posterior fades by as much as the pool's pass rates are seen to move.
    """

    def prepare(self) -> None:
        self._ages = self.config.ageing and not self.config.is_custom
        self._kept = 1.0  # the share of the evidence that the latest epoch kept
        self._fits = np.zeros(len(RETENTIONS))
        # The evidence as this epoch began. A warm start is left out, since another model gave it.
        self._earlier = np.zeros((2, self.size))
        self._last_visit = np.zeros(self.size, np.int64)
        self.slope = 4 * self.informativeness
        # The price that the budget's share of the pool is above. Without a warm start it is the prior's 4q.
        skipped_share = 1 - self.budget / (self.epochs * self.size * self.config.max_rollouts)
        self.price = float(np.quantile(self.slope, skipped_share))
        self._prices = np.array([self.price])  # at the epoch's start, and after each group in it

    def group_sizes(self) -> Ints:
        largest, left, price = self.config.max_rollouts, self.left, self.price
        visits_left = (self.epochs - self.epoch) * self.size
        step = 1 / (largest * math.sqrt(self.size))
        counts, prices = [], [price]
        # Plain floats and no calls: this is the one loop that runs for every prompt.
        for slope in self.slope[self.order].tolist():
            count = 0
            last_chance = left > largest * (visits_left - 1)
            if (slope > price or last_chance) and left >= 2:
                count = largest if left > largest else left
            price += step * (count - left / visits_left)
            price = 0.0 if price < 0 else 1.0 if price > 1 else price
            left -= count
            visits_left -= 1
            counts.append(count)
            if count:
                prices.append(price)
        self.price, self._prices = price, np.array(prices)
        sizes = np.empty(self.size, np.int64)
        sizes[self.order] = counts
        return sizes

    def end_epoch(self) -> None:
        eta, largest, q = self.config.eta, self.config.max_rollouts, self.informativeness
        if self._kept < 1:  # a model that learns has soon used up the easy prompts, and gets to the hard ones
            q = (
                leaning_to_hard(self.posterior_a, self.posterior_b, 2 - self._kept)
                * self._chance_of_an_outcome
            )
        supported = np.minimum(supported_rollouts(self.slope * eta / 4, eta * q), self.epochs * largest)
        gradient = self.counts - supported / self.epochs
        self.slope = np.clip(
            self.slope - gradient / (largest * math.sqrt(self.epochs)), SMALLEST_SLOPE, 4 * q
        )
        if self._ages:
            self._last_visit[self.counts > 0] = self.epoch
            self.slope[self.epoch - self._last_visit >= np.maximum(LONGEST_WAIT, self._last_visit)] = 1.0

    def metrics(self) -> dict[str, float]:
        price = {"price": float(self._prices[self._cursor])}
        return price | {"evidence_kept": self._kept} if self._ages else price

    @property
    def _evidence(self) -> Floats:
        a, b = self.config.prior
        return np.stack([self.posterior_a - a, self.posterior_b - b])

    def _forget(self) -> None:
        if self._ages:
            new = self._evidence - self._earlier
            # One epoch's outcomes are few, so the earlier epochs' fits count too, by half each time.
            self._fits = self._fits / 2 + fit_of_retentions(self.config.prior, self._earlier, new)
            self._kept = best_retention(self._fits)
            self.posterior_a -= (1 - self._kept) * self._earlier[0]
            self.posterior_b -= (1 - self._kept) * self._earlier[1]
        super()._forget()
        self._earlier = self._evidence


class CeroPrinted(Allocator):
    """Algorithm 1 as printed, with raw step sizes."""

    _why_unspent = (
        "its price moves once an epoch, by far more than any slope can match, so whole epochs are empty. "
        "The default rule, cero, spends all of it"
    )

    def prepare(self) -> None:
        self.slope = np.full(self.size, self.config.printed.initial_slope)
        self.price = self.config.printed.initial_price

    def group_sizes(self) -> Ints:
        return np.where(self.slope > self.price, self.config.max_rollouts, 0)

    def end_epoch(self) -> None:
        steps, rate = self.config.printed, self.config.eta * self.informativeness
        slope_gradient = self.counts - supported_rollouts(self.slope, rate) / self.epochs
        self.slope = np.clip(self.slope - steps.slope_lr * slope_gradient, SMALLEST_SLOPE, rate)
        price_gradient = self.left / self.epochs - int(self.counts.sum())
        self.price = max(0.0, self.price - steps.price_lr * price_gradient)

    def metrics(self) -> dict[str, float]:
        return {"price": self.price}


class CeroRounds(Allocator):
    """The authors' later rule. An epoch here is a round: the pool's best few prompts, then one update."""

    _one_update_an_epoch = True
    _follows_budget = ("budget", "_groups_in_budget", "_pace", "_max_groups", "_retention")
    _why_unspent = (
        "its rounds ran out, since a round in which few slopes beat the price cannot be made up for. "
        "Raise allocator.rounds.max_groups or allocator.rounds.count"
    )

    def prepare(self) -> None:
        rounds, passes = self.config.rounds, self.epochs
        self._largest_group = self.config.even_group_size
        self._groups_in_budget = groups = self.budget / self._largest_group
        # A round that had to take the whole pool would leave nothing to choose.
        average_round = max(1, min(self.batch_rollouts / self._largest_group, self.size / 2))
        self.epochs = rounds.count or math.ceil(groups / average_round)
        self._pace = groups / self.epochs
        self._max_groups = rounds.max_groups or math.ceil(ROUND_HEADROOM * self._pace)
        if self.epochs * min(self._max_groups, self.size) < groups:
            raise UserError(
                f"{self.epochs:,} rounds of at most {min(self._max_groups, self.size):,} groups cannot spend "
                f"a budget of {math.ceil(groups):,} groups. Raise allocator.rounds.count or max_groups."
            )
        self._retention **= passes / self.epochs  # as much is forgotten as in K epochs
        self.slope = 4 * self.informativeness
        self.price = 0.5

    @property
    def usual_group(self) -> int:
        return math.ceil(self._pace * self._largest_group)  # a plan is a whole round

    def group_sizes(self) -> Ints:
        self.order = self.order[np.argsort(-self.slope[self.order], kind="stable")]
        best = self.order[: self._max_groups]
        sizes = np.zeros(self.size, np.int64)
        sizes[best[self.slope[best] > self.price]] = self._largest_group
        return sizes

    def end_epoch(self) -> None:
        rounds, step = self.epochs, 1 / math.sqrt(self.epochs)
        unit = self.config.rounds.curvature * self.size / self._groups_in_budget  # λ/R
        supported = np.minimum(supported_rollouts(self.slope * unit, 4 * self.informativeness * unit), rounds)
        planned = self.counts > 0
        self.slope = np.clip(self.slope - step * (planned - supported / rounds), 0, 1)
        shortfall = (self._pace - int(planned.sum())) / max(self._pace, self._max_groups - self._pace)
        self.price = min(1.0, max(0.0, self.price - step * shortfall))

    def metrics(self) -> dict[str, float]:
        return {"price": self.price}
