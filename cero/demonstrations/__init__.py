"""Reading the demonstrations of `sft.data`, as the tokens that the sampler would see."""

from cero.demonstrations.example import Demonstration, Demonstrations, marked
from cero.demonstrations.reading import read_demonstrations

__all__ = ["Demonstration", "Demonstrations", "marked", "read_demonstrations"]
