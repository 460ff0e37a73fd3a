"""What a collector is asked for."""

from dataclasses import dataclass

from cero.records import Prompt, Rollout


@dataclass(frozen=True, slots=True)
class Order:
    prompt: Prompt
    count: int
    seed: int
    expected_tokens: float = 0.0  # of one response; it only guides the balancing
    begun: tuple[Rollout, ...] = ()  # these two are as in Request
    due: bool = False
