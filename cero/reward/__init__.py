"""Running and summing rewards: the maths grader in killable workers, and users' own functions."""

from cero.reward.grader import Grader
from cero.reward.scores import Submission

__all__ = ["Grader", "Submission"]
