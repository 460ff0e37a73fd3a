"""Grading: extract the final answer, then let math-verify judge it in killable worker processes."""

from cero.reward.grader import Grader
from cero.reward.terms import Submission

__all__ = ["Grader", "Submission"]
