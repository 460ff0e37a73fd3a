"""An episode with tools or an environment, as a play. It goes on as soon as its own environment has replied."""

from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import replace

from cero.records import Rollout
from cero.rollout.episodes.limiter import EpisodeJob, EpisodeLimiter
from cero.rollout.episodes.session import Session
from cero.rollout.episodes.tokens import begins_with, turn_start, with_turn
from cero.rollout.rows import Row
from cero.rollout.seeds import derive_seed
from cero.user_code.event_loop import in_background


class SessionPlay(EpisodeJob):
    def __init__(
        self,
        seats: EpisodeLimiter,
        session: Session,
        prompt_ids: list[int],
        seed: int,
        turn_tokens: int | None,
    ) -> None:
        super().__init__(seats, session.closed)
        self._session, self._prompt_ids, self._seed, self._turn_tokens = (
            session,
            prompt_ids,
            seed,
            turn_tokens,
        )
        self._reply: Future[Rollout] | None = None
        self._speaks = False

    @property
    def wants_opening(self) -> bool:
        return self.unfinished or (self.seats.kept_for_a_reward and not self.rollout.failure)

    def news(self) -> Future[Rollout] | None:
        if not (self._speaks or self._reply):
            self._reply, self.closing = in_background(self._session.proceed(self.rollout, self.closing)), []
        return self._reply

    def take(self) -> list[Row]:
        assert self._reply
        rollout, self._reply = self._reply.result(), None
        # It may have aged while its tool ran, or have started over.
        stale = self.rollout.stale_tokens if begins_with(rollout, self.rollout) else 0
        self.so_far, self._speaks = replace(rollout, stale_tokens=stale), rollout.unfinished
        self.environment, self.thread = self._session.environment, self._session.thread
        return [self._next_turn()] if self._speaks else []

    def drawn(self, row: Row) -> None:
        self.so_far = with_turn(self.rollout, row.token_ids, row.logprobs, row.ended, row.truncated)
        self._speaks = False

    def put_off(self, rows: Sequence[Row]) -> None:
        self.drawn(*rows)

    def finish(self) -> None:
        if self._reply:
            self._reply.cancel()
        self._session.finish()

    def _next_turn(self) -> Row:
        rollout, start = self.rollout, turn_start(self.rollout)
        tokens, room = rollout.token_ids.tolist(), self._session.room(rollout)
        return Row(
            self.group,
            self._prompt_ids + tokens,
            derive_seed(self._seed, len(tokens)),
            tokens[start:],
            rollout.logprobs[start:].tolist(),
            limit=min(room, self._turn_tokens or room),
        )
