"""The `reward` section."""

from typing import Literal, Self

from pydantic import Field, model_validator

from cero.config.section import Section

AnswerFormat = Literal["boxed", "answer_line", "any"]


class RewardConfig(Section):
    answer_format: AnswerFormat = "any"
    """Where the final answer must stand: in a box, on an `Answer:` line, or (`any`) in either,
    and failing both in the last number or expression."""
    score_truncated: bool = False
    """Whether a response that was cut off at the token limit can score."""
    function: str | None = None
    """Your own reward, as `module:function`."""
    success_threshold: float = 1.0
    """The least reward from `function` that counts as a success for the posterior and for accuracy."""
    workers: int = Field(default=2, ge=1, le=256)
    """The most grading processes per device. Each starts when it is first needed."""
    time_cap_seconds: float = Field(default=5.0, ge=0.01, le=86_400)
    """The CPU time that grading one response may take. Past it, the response scores 0."""
    memory_cap_mb: int = Field(default=1024, ge=16)
    """The memory that grading one response may add to its process. Past it, the response scores 0."""

    @model_validator(mode="after")
    def _threshold_needs_a_function(self) -> Self:
        if self.function is None and self.success_threshold != 1.0:
            raise ValueError(
                "success_threshold applies to your own reward only. Set reward.function, or remove it"
            )
        return self
