"""One round of grading over all ranks. A failure on one is held back until all can raise it together."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from itertools import chain, islice

from cero.distributed.world import World
from cero.errors import AbandonedError, RewardError, TrainingError
from cero.records import Verdict
from cero.reward import Grader, Submission
from cero.reward.scores import when_all
from cero.user_code.threads import Watch, wait_for


class Grading:
    def __init__(self, watch: Watch) -> None:
        self._watch, self._given_up = watch, False
        self._pending: dict[int, list[Future[Verdict]]] = {}
        self._error: TrainingError | None = None
        self.seconds = 0.0  # for which it held this rank up

    def submit(self, grader: Grader, groups: Mapping[int, Sequence[Submission]]) -> None:
        """A function in TRL's style gets all of these in one call."""
        with self._noted():
            if self._error is None:
                self._watch()  # a function that was handed over from Python runs here and now
                futures = iter(grader.submit_group([each for group in groups.values() for each in group]))
                self._pending |= {index: list(islice(futures, len(group))) for index, group in groups.items()}

    def once_graded(self, index: int, action: Callable[[], None]) -> None:
        """Also if grading fails, since other episodes may be waiting for that."""
        when_all(self._pending.get(index, []), len).add_done_callback(lambda _: action())

    def finish(self, world: World) -> dict[int, list[Verdict]]:
        """Every rank's verdicts, on every rank."""
        mine = {}
        with self._noted():
            if self._error is None:
                for future in chain(*self._pending.values()):
                    wait_for(future, self._watch)
                    future.result()  # or a judge that hangs would first be given its time for every response
                mine = {
                    index: [future.result() for future in group] for index, group in self._pending.items()
                }
        with self._noted():
            shares = world.gather((mine, self._error and str(self._error), self._given_up))
        if cause := next((cause for _, cause, _ in shares if cause), None):
            raise RewardError(cause) from self._error
        if any(given_up for *_, given_up in shares):
            raise AbandonedError
        return {index: verdicts for share, *_ in shares for index, verdicts in share.items()}

    @contextmanager
    def _noted(self) -> Iterator[None]:
        began = time.perf_counter()
        try:
            yield
        except TrainingError as error:
            self._error = error
        except AbandonedError:
            self._given_up = True
        self.seconds += time.perf_counter() - began
