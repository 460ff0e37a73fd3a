"""What every reward takes and gives, and the futures that carry it."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from threading import Lock
from typing import Any, NamedTuple, TypeVar

from cero.records import Episode, SourceRow
from cero.user_code.event_loop import Outcome
from cero.user_code.threads import OwnThread

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Submission:
    """A response to grade. Only a user's own function reads `prompt`, `row`, `token_ids` and `step`."""

    gold: str
    response: str
    prompt: str = ""
    opens_thinking: bool = False  # the chat template itself ends inside <think>
    truncated: bool = False
    row: SourceRow | None = None
    token_ids: Sequence[int] = ()
    step: int = 0
    tokens_to_spare: int | None = None  # before the length limit, for the overlong penalty
    max_steps: int = 0  # that the run is expected to take
    episode: Episode | None = None
    environment: Any = None  # the episode's own, as it ended
    thread: OwnThread | None = None  # on which that was made
    calls: Sequence[Mapping[str, Any]] | None = None  # the response's, where rows offer tools of their own


class Score(NamedTuple):
    value: float | None  # None: this reward does not apply to the response
    killed: bool = False
    answered: bool = True
    judged: bool = True  # false if the value only stands in for a judgement: see floor.py


KILLED = Score(0.0, killed=True)


def settled(value: T) -> Future[T]:
    future: Future[T] = Future()
    future.set_result(value)
    return future


def when_all(futures: Sequence[Future[Any]], combine: Callable[[list[Any]], T]) -> Future[T]:
    """`combine` of the results, or the first error."""
    combined: Future[T] = Outcome()
    combined.set_running_or_notify_cancel()
    once = Lock()

    def settle(_: object) -> None:
        if all(future.done() for future in futures) and once.acquire(blocking=False):
            try:
                combined.set_result(combine([future.result() for future in futures]))
            except Exception as error:  # noqa: BLE001 - whoever awaits the result gets it
                combined.set_exception(error)

    settle(None)  # most answers need no worker
    for future in () if combined.done() else futures:
        future.add_done_callback(settle)
    return combined
