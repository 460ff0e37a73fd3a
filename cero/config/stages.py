"""The sections of the stages before rewards: `sft` and `teacher`."""

from typing import Literal

from pydantic import Field

from cero.config.section import Section


class SftConfig(Section):
    data: str | list[str] | None = Field(default=None, min_length=1)
    """Examples for SFT before any rollout: a file, a saved folder, a hub id or an earlier run's folder, or a
    list of those, each in the form that `eval.sets` takes. Without a `data.train`, the run ends after them."""
    epochs: int = Field(default=1, ge=1, le=10_000)
    """Passes over the SFT examples."""
    lr: float = Field(default=1e-5, gt=0)
    """The learning rate at its peak. It rises over the first twentieth of the updates, and then falls linearly."""
    batch_examples: int = Field(default=32, ge=1)
    """Examples an update, over all ranks."""
    max_tokens: int | None = Field(default=None, ge=2)
    """A longer example is reported and left out, never cut. `null` is the model's context, up to 32,768."""
    held_out: float = Field(default=0.05, ge=0, le=0.5)
    """The share of the SFT examples, up to 1,000 of them, on which the loss is only measured."""


class TeacherConfig(Section):
    path: str | None = Field(default=None, min_length=1)
    """A model with the student's vocabulary, as a folder or a hub id. The student learns to match it on its own
    rollouts."""
    share: float = Field(default=1.0, gt=0, le=1)
    """The share of the budget that goes to on-policy distillation. Then it is freed, and the rewards take over."""
    lr: float | None = Field(default=None, gt=0)
    """The learning rate at its peak during distillation. `null` is `optimizer.lr`."""
    updates: int | None = Field(default=None, ge=0, le=64)
    """Further updates a step on earlier rollouts during distillation. `null` is `reuse.updates`."""
    top_tokens: int = Field(default=16, ge=2)
    """At each position, the tokens whose probabilities are kept: the sampled one and the teacher's likeliest. The
    rest count as one. Each takes 8 bytes."""
    loss: Literal["kl", "sampled_token"] = "kl"
    """`sampled_token` looks at the sampled token alone, and takes the teacher's log-prob less the student's as its
    advantage."""
    check_problems: int = Field(default=64, ge=0)
    """The held-out problems on which the teacher is compared with the student at the start. 0 skips that."""
