"""What a collector is asked for."""

from dataclasses import dataclass

from cero.records import Prompt, Request, Rollout


@dataclass(frozen=True, slots=True)
class Order:
    prompt: Prompt
    count: int
    seed: int
    expected_tokens: float = 0.0  # of one response; it only guides the balancing
    begun: tuple[Rollout, ...] = ()  # these two are as in Request
    due: bool = False

    @property
    def request(self) -> Request:
        """What an engine needs of it."""
        return Request(self.prompt.token_ids, self.count, self.seed, self.begun, self.due)
