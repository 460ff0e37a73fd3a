"""Whether the sampler serves the learner's weights."""

import logging
import math

import numpy as np
import torch

from cero.errors import TrainingError

# The mean gap a token at which to warn, and at which to stop. Rounding alone gives about 0.05 in bfloat16.
LIMITS = {torch.float32: (1e-3, 1e-3), torch.bfloat16: (0.05, 0.15)}
FEW_TOKENS = 64
ROUNDING_REACH = 4  # times the limit. A larger gap has another cause
FROZEN_STEPS = 3
OUT_OF_SYNC = "the weights are out of sync"


class SyncGuard:
    def __init__(self, dtype: torch.dtype, limit: float | None) -> None:
        self._notable, self._usual_limit = LIMITS[dtype]
        self._own_limit = limit
        self._warned = False
        self._last_probe: tuple[np.ndarray, np.ndarray] | None = None
        self._frozen_steps = 0

    def limit(self, tokens: float) -> float:
        return self._own_limit or self._usual_limit * _widening(tokens)

    def may_be_rounding(self, gap: float) -> bool:
        return gap <= ROUNDING_REACH * self._usual_limit

    def check_gap(self, gap: float, tokens: float) -> None:
        if not gap <= self.limit(tokens):
            cause = (
                "it is rounding: raise trainer.max_logprob_gap"
                if self.may_be_rounding(gap)
                else "they compute different models: set rollout.engine=transformers"
            )
            raise TrainingError(
                f"{OUT_OF_SYNC}: the sampler's and the learner's log-probs differ by {gap:.2g} a token "
                f"(logprob_gap), past the limit of {self.limit(tokens):.2g}. Running again resumes with freshly sent "
                f"weights. If the gap is as large at step 1, {cause}."
            )
        if gap > self._notable * _widening(tokens) and not (self._warned or self._own_limit):
            self._warned = True
            logging.getLogger("cero").warning(
                f"The sampler's and the learner's log-probs differ by {gap:.2g} a token (logprob_gap). That can be "
                f"rounding, if it does not grow. The run stops at {self._usual_limit:g}."
            )

    def check_movement(self, sampler: np.ndarray, learner: np.ndarray) -> None:
        """Takes each side's log-probs on one fixed probe, after every sync.

        Rounding hides a stale sampler from the gap for many steps. But only a stale one repeats itself bit for
        bit while the learner changes.
        """
        before, self._last_probe = self._last_probe, (sampler, learner)
        if before is None or not np.array_equal(sampler, before[0]):
            self._frozen_steps = 0
        elif np.mean(learner != before[1]) > 0.5:
            self._frozen_steps += 1
        if self._frozen_steps >= FROZEN_STEPS:
            raise TrainingError(
                f"{OUT_OF_SYNC}: the sampler has not changed over {FROZEN_STEPS} updates that changed the learner. "
                "Running again resumes with freshly sent weights. If it stops again, run `cero doctor`."
            )


def _widening(tokens: float) -> float:
    """The mean of a few tokens' gaps strays further than that of many."""
    return math.sqrt(max(1.0, FEW_TOKENS / max(1.0, tokens)))
