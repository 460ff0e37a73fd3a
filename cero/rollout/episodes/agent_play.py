"""An agent's episode, as a play. Each of its calls is a row, and several may be decoded at once."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace

from cero.records import Episode, Rollout
from cero.rollout.episodes.agent_session import AgentSession
from cero.rollout.episodes.attempt import Attempt
from cero.rollout.episodes.limiter import EpisodeJob, EpisodeLimiter
from cero.rollout.episodes.tokens import BLANK, with_given
from cero.rollout.episodes.trajectory import Exchange
from cero.rollout.rows import Row
from cero.rollout.seeds import derive_seed
from cero.user_code.event_loop import in_background


class AgentPlay(EpisodeJob):
    """A program cannot be saved, so until it ends its rollout is blank, and a resume starts it over."""

    def __init__(self, seats: EpisodeLimiter, session: AgentSession) -> None:
        super().__init__(seats, session.closed)
        self._session = session
        self._speaking: dict[int, tuple[Attempt, Exchange]] = {}
        self._interrupted: list[tuple[Attempt, Exchange]] = []

    def open(self) -> None:
        super().open()
        if not self._session.is_started:
            self._session.start(self.closing)
        elif attempt := self._session.attempt:  # it was put off, and the weights may have changed since
            for exchange in attempt.ledger.exchanges:
                exchange.stale_tokens = len(exchange.token_ids)
        self._session.resume()

    def pause(self) -> None:
        self._session.pause()

    def news(self) -> Future[None] | None:
        return None if self._interrupted else self._session.news

    def take(self) -> list[Row]:
        wanted, self._interrupted = self._interrupted or self._session.take(), []
        if wanted is None:
            self.so_far = self._session.rollout()
        return [self._row(*each) for each in wanted or ()]

    def drawn(self, row: Row) -> None:
        attempt, exchange = self._noted(row)
        attempt.answered(exchange, row.truncated)

    def put_off(self, rows: Sequence[Row]) -> None:
        self._interrupted = list(map(self._noted, rows))

    def finish(self) -> None:
        self._session.finish()

    def _row(self, attempt: Attempt, exchange: Exchange) -> Row:
        row = Row(
            self.group,
            exchange.context + exchange.token_ids,
            derive_seed(exchange.name, len(exchange.token_ids)),
            list(exchange.token_ids),
            list(exchange.logprobs),
            limit=attempt.room(exchange),
            stop=exchange.call.stop,
        )
        self._speaking[id(row)] = attempt, exchange
        return row

    def _noted(self, row: Row) -> tuple[Attempt, Exchange]:
        attempt, exchange = self._speaking.pop(id(row))
        exchange.token_ids, exchange.logprobs = row.token_ids, row.logprobs
        return attempt, exchange


def first_calls(sessions: Sequence[AgentSession]) -> list[Rollout]:
    """The context of each agent's first call, at which it is ended. No model is needed."""
    found: dict[AgentSession, Rollout] = {}
    for session in sessions:
        session.start()
    while waiting := {session.news: session for session in sessions if session not in found}:
        for news in wait(waiting, return_when=FIRST_COMPLETED).done:
            if (wanted := (session := waiting[news]).take()) is None:
                found[session] = session.rollout()
            elif wanted:
                session.finish()
                _, first = wanted[0]
                found[session] = with_given(
                    replace(BLANK, episode=Episode(first.call.messages, [])), first.context
                )
    in_background(_closed(sessions)).result()
    return [found[session] for session in sessions]


async def _closed(sessions: Sequence[AgentSession]) -> None:
    for session in sessions:
        await asyncio.wrap_future(session.closed)
