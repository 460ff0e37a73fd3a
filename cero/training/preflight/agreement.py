"""Probes of whether the sampler and the learner are the same model, apart from any batch."""

import numpy as np

from cero.errors import TrainingError
from cero.learner.grpo import Learner
from cero.records import GroupRequest, Rollout, Sampling
from cero.rollout.engine import Engine

PROBE_TOKENS = 8


def require_agreement(engine: Engine, learner: Learner, prompt_ids: list[int], sampling: Sampling) -> float:
    """Before any training, on one prompt. Returns the mean gap a token. Every rank calls this."""
    short = Sampling(min(PROBE_TOKENS, sampling.max_new_tokens), sampling.temperature)
    [(_, rollouts)] = engine.generate([GroupRequest.of_tokens(prompt_ids, 2, seed=0)], short)
    rollouts = learner.shared(rollouts)
    gaps = np.abs(learner.logprobs(prompt_ids, rollouts) - np.concatenate([r.logprobs for r in rollouts]))
    if not gaps.mean() <= learner.guard.limit(len(gaps)):
        fix = "That is too much for rounding, so they compute different models."
        if learner.guard.may_be_rounding(gaps.mean()):
            exact = "" if getattr(engine, "needs_bfloat16", False) else "model.dtype=float32 or "
            fix = f"If it is rounding, {exact}a higher trainer.max_logprob_gap fixes it."
        if engine.name != "transformers":
            fix += " rollout.engine=transformers is slow, and runs the learner's own code."
        raise TrainingError(
            f"{engine.name} and the learner disagree about this model: their log-probs differ by {gaps.mean():.2g} a "
            f"token before any update. {fix}"
        )
    return float(gaps.mean())


def require_movement(engine: Engine, learner: Learner, prompt_ids: list[int], sampling: Sampling) -> None:
    """After a sync. The probe is hot, so that no log-prob is stuck at 0. Every rank calls this."""
    hot = Sampling(min(PROBE_TOKENS // 2, sampling.max_new_tokens), temperature=2.0)
    [(_, rollouts)] = engine.generate([GroupRequest.of_tokens(prompt_ids, 2, seed=0)], hot)
    fixed = Rollout(np.arange(PROBE_TOKENS, dtype=np.int32), np.zeros(PROBE_TOKENS, np.float32))
    learner.guard.check_movement(
        np.concatenate([r.logprobs for r in rollouts]), learner.logprobs(prompt_ids, [fixed])
    )
