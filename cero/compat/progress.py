"""`cero.rollout.progress.Progress`, with which a program may drive an engine of its own."""

from collections.abc import Iterator, Sequence

from cero.models.source import ModelSource
from cero.records import Request, Rollout, Sampling
from cero.rollout.rows import Endings, Row
from cero.rollout.scheduler import Round, responses


class Progress(Endings):
    def __init__(
        self,
        requests: Sequence[Request],
        sampling: Sampling,
        source: ModelSource,
        stop: Sequence[str],
        enough: int | None,
    ) -> None:
        super().__init__(sampling, source, stop)
        self._groups = [responses(index, request) for index, request in enumerate(requests)]
        self._round = Round(self._groups, [request.due for request in requests], enough)
        self.rows = [play.row for plays in self._groups for play in plays if play.unfinished]

    @property
    def done(self) -> bool:
        return self._round.done

    def completed_by(self, row: Row) -> Iterator[tuple[int, list[Rollout]]]:
        if row.ended and not any(play.unfinished for play in self._groups[row.request]):
            yield row.request, [play.rollout for play in self._round.land(row.request)]

    def put_off(self) -> Iterator[tuple[int, list[Rollout]]]:
        return ((index, [play.rollout for play in plays]) for index, plays in self._round.groups.items())
