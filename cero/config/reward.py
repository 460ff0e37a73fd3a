"""The `reward` section."""

from typing import Literal

from cero.config.section import Section

AnswerFormat = Literal["boxed", "answer_line", "any"]


class RewardConfig(Section):
    answer_format: AnswerFormat = "any"
    """Where the final answer must stand."""
    score_truncated: bool = False
    """Whether a response that was cut off at the token limit can score."""
    function: str | None = None
    """Your own reward, as `module:function`."""
