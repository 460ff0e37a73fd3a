"""The `data.arithmetic` section."""

from typing import Annotated, Literal

from pydantic import Field

from cero.config.section import Section


class ArithmeticConfig(Section):
    operation: Literal["sum", "product"] = "sum"
    """What is asked of the two operands."""
    largest_operands: list[Annotated[int, Field(ge=9, le=10**12)]] = Field(
        default=[9, 30, 99, 999], min_length=1
    )
    """The levels of difficulty: each problem takes one of these as the bound on its two operands."""
    train_size: int = Field(default=256, ge=1, le=1_000_000)
    """Training problems."""
    eval_size: int = Field(default=64, ge=1, le=1_000_000)
    """Held-out problems. None is a training problem, even with its operands swapped."""
    seed: int = Field(default=0, ge=0)
    """Picks the problems. It is apart from the run's seed so that runs can share a task."""
