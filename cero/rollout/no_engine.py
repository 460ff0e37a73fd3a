"""Stands for the sampler in a run of SFT alone, and has nothing to evaluate."""

from collections.abc import Iterable
from typing import Any, NoReturn

from cero.errors import TrainingError


class NoEngine:
    name = "no sampler"
    decode_steps = 0

    def generate(self, *_: Any, **__: Any) -> NoReturn:
        raise TrainingError("a run of SFT alone has no sampler.")

    decoding = generate

    def sleep(self) -> None: ...

    def wake(self, weights: Iterable[Any]) -> None: ...

    def close(self) -> None: ...
