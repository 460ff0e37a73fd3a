"""Playing episodes on one engine. Each goes on as soon as its own environment has replied."""

import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from itertools import chain, islice
from queue import SimpleQueue

from cero.collection.orders import Order
from cero.collection.seats import Seats
from cero.config import Config
from cero.environment.session import Session
from cero.environment.stage import Stage
from cero.environment.tokens import BLANK, begins_with, turn_start, with_turn
from cero.errors import BlockedLoopError
from cero.records import Prompt, Rollout, Sampling
from cero.rollout.engine import Engine
from cero.rollout.progress import Decoding, Endings, Row
from cero.rollout.seeds import derive_seed
from cero.runtime.event_loop import in_background
from cero.runtime.threads import OwnThread, serve_until
from cero.runtime.world import Replica

STRAGGLER_SECONDS = 0.01  # an idle engine waits this long for more replies, so as not to spend a pass on one


@dataclass(eq=False)
class Play:
    group: int
    seed: int
    prompt_ids: list[int]
    rollout: Rollout
    session: Session
    reply: Future[Rollout] | None = None


class Episodes:
    def __init__(
        self,
        config: Config,
        stage: Stage,
        engine: Engine,
        replica: Replica,
        context: int,
        keep: bool,
        together: bool = False,
        batch_wide: bool = False,
    ) -> None:
        """If they `keep`, sessions come out open, for a reward to look at their environments.

        One that reads several `together` needs them made on one thread. A `batch_wide` one needs all of them open.
        """
        self._config, self._stage, self._engine, self._replica = config, stage, engine, replica
        self._context, self._keep = context, keep
        self._most_open = config.environment.concurrency or 2 * config.rollout.max_concurrent
        self._together, self._batch_thread = together, OwnThread() if together and batch_wide else None
        is_strict = bool(config.environment.concurrency) and stage.environment.has_state
        self._seats = Seats(self._most_open, is_strict and not (keep and batch_wide))
        # By their group's seed. Their tools go on during the update.
        self._put_off: dict[int, list[Play]] = {}
        self.waited_seconds = 0.0  # so far, with nothing to decode
        self.fault = ""  # why no episode can go on. The collector raises it on all ranks together

    @property
    def held(self) -> list[int]:
        """The seeds of the groups that had better come back here. An exact run is not steered by what it holds."""
        return [] if self._config.environment.exact else list(self._put_off)

    @property
    def open_by_themselves(self) -> bool:
        return bool(self._config.environment.factory)

    def prompt_ids(self, prompt: Prompt) -> list[int]:
        """An environment's opening may differ from episode to episode, so it is a part of each rollout instead."""
        return [] if self.open_by_themselves else prompt.token_ids

    def generate(
        self, orders: Sequence[Order], sampling: Sampling, enough: int | None
    ) -> Iterator[tuple[int, list[Rollout], list[Session]]]:
        """As an engine's, with any sessions that are kept. Only a replica's leader plays, and the others mirror it."""
        endings = Endings(sampling, self._stage.source, self._config.rollout.stop)
        with self._engine.decoding(endings, enough is not None) as decoding:
            if self._replica.leads:
                try:
                    yield from self._lead(decoding, orders, sampling.max_new_tokens, enough)
                except BlockedLoopError as error:
                    self.fault = str(error)
                self._replica.from_leader(None)
            else:
                for rows in iter(self._replica.from_leader, None):
                    _advance(decoding, rows)

    def opened(self, prompts: Sequence[Prompt]) -> Sequence[Prompt]:
        """Each prompt with the tokens that one of its episodes begins with."""
        if not self.open_by_themselves:
            return prompts
        limits = self._limits(self._config.rollout.max_new_tokens)
        remaining, found = iter(prompts), list[Rollout]()
        while some := list(islice(remaining, self._most_open)):
            found += openings(self._stage, some, limits)
        return [
            replace(p, token_ids=r.token_ids.tolist() or p.token_ids)
            for p, r in zip(prompts, found, strict=True)
        ]

    def _limits(self, new_tokens: int) -> tuple[int, int]:
        return self._context - new_tokens, new_tokens

    def _plays(self, place: int, order: Order, new_tokens: int) -> list[Play]:
        if order.begun and (plays := self._put_off.pop(order.seed, None)):
            return [
                replace(play, group=place, rollout=old) for play, old in zip(plays, order.begun, strict=True)
            ]
        thread = (self._batch_thread or OwnThread()) if self._together else None
        return [
            Play(
                place,
                order.seed + n,
                self.prompt_ids(order.prompt),
                rollout,
                Session(
                    self._stage, order.prompt, (order.seed, order.seed + n), self._limits(new_tokens), thread
                ),
            )
            for n, rollout in enumerate(order.begun or [BLANK] * order.count)
        ]

    def _lead(
        self, decoding: Decoding, orders: Sequence[Order], new_tokens: int, enough: int | None
    ) -> Iterator[tuple[int, list[Rollout], list[Session]]]:
        if self._stage.environment.has_lost_its_loop:
            raise BlockedLoopError(
                "an async tool or reward has blocked all others. Define it with a plain `def`."
            )
        self._seats.begin_a_round()
        groups = {place: self._plays(place, order, new_tokens) for place, order in enumerate(orders)}
        if enough is not None:
            self._drop_moved()
        unopened = deque(filter(self._needs_its_session, chain(*groups.values())))
        left = Counter(play.group for play in unopened)
        wanted = enough or sum(order.count for order in orders)
        replies, speaking = Replies(self._config.environment.exact), dict[int, tuple[Play, Row]]()

        def must_wait(place: int) -> bool:
            """A group whose episodes have all ended may still be getting its environments back."""
            return orders[place].due or not any(play.rollout.unfinished for play in groups[place])

        while groups and (wanted > 0 or any(map(must_wait, groups))):
            while unopened and self._seats.are_free(len(replies) + len(speaking), unopened[0].group):
                play = unopened.popleft()
                replies.await_one(play, self._seats.take(play.group))
            began, rows = time.perf_counter(), []
            ready = replies.take(idle=not speaking)
            self.waited_seconds += 0 if speaking else time.perf_counter() - began
            for play in ready:
                if play.rollout.unfinished:
                    rows.append(row := self._next_turn(play))
                    speaking[id(row)] = play, row
                    continue
                if not self._keep:
                    play.session.finish()
                    self._seats.leave(play.group, play.session.closed)
                left[play.group] -= 1
                if not left[play.group]:
                    wanted -= len(plays := groups.pop(play.group))
                    for kept in plays if self._keep else ():
                        self._seats.leave(kept.group, kept.session.closed)
                    yield play.group, [p.rollout for p in plays], [p.session for p in plays if self._keep]
            for row in _advance(decoding, self._replica.from_leader(rows)) if speaking else ():
                play, _ = speaking.pop(id(row))
                play.rollout = with_turn(play.rollout, row.token_ids, row.logprobs, True, row.truncated)
                replies.await_one(play)
        for play, row in speaking.values():
            play.rollout = with_turn(play.rollout, row.token_ids, row.logprobs, False, False)
        for place, plays in groups.items():
            self._put_off[orders[place].seed] = plays
            yield place, [play.rollout for play in plays], []

    def _drop_moved(self) -> None:
        """What was put off here and has not been asked for again has moved to another rank."""
        for play in chain(*self._put_off.values()):
            if play.reply:
                play.reply.cancel()
            play.session.finish()
        self._put_off = {}

    def _needs_its_session(self, play: Play) -> bool:
        return play.rollout.unfinished or (self._keep and not play.rollout.failure)

    def _next_turn(self, play: Play) -> Row:
        rollout, start = play.rollout, turn_start(play.rollout)
        tokens, room = rollout.token_ids.tolist(), play.session.room(rollout)
        return Row(
            play.group,
            play.prompt_ids + tokens,
            derive_seed(play.seed, len(tokens)),
            tokens[start:],
            rollout.logprobs[start:].tolist(),
            limit=min(room, self._config.environment.max_turn_tokens or room),
        )


class Replies:
    """The plays that wait for their environments."""

    def __init__(self, exact: bool) -> None:
        self._exact = exact
        self._waiting: dict[Play, Future[Rollout]] = {}
        self._done: SimpleQueue[Play] = SimpleQueue()

    def __len__(self) -> int:
        return len(self._waiting)

    def await_one(self, play: Play, closing: Sequence[Future[None]] = ()) -> None:
        play.reply = play.reply or in_background(play.session.proceed(play.rollout, closing))
        self._waiting[play] = play.reply
        if not self._exact:
            play.reply.add_done_callback(lambda _: self._done.put(play))

    def take(self, idle: bool) -> list[Play]:
        """Those that have their reply. In an exact run that is none while the engine is at work, and then all."""
        serve_until(lambda: self._exact or not (idle and self._done.empty()))
        if self._exact:
            ready = list(self._waiting) if idle else []
        else:
            ready = [self._done.get()] if idle else []
            if idle:
                wait(self._waiting.values(), STRAGGLER_SECONDS)
            ready += [self._done.get() for _ in range(self._done.qsize())]
        for play in ready:
            rollout, play.reply = self._waiting.pop(play).result(), None
            # It may have aged while its tool ran, or have started over.
            stale = play.rollout.stale_tokens if begins_with(rollout, play.rollout) else 0
            play.rollout = replace(rollout, stale_tokens=stale)
        return ready


def openings(stage: Stage, prompts: Sequence[Prompt], limits: tuple[int, int]) -> list[Rollout]:
    async def opening(prompt: Prompt) -> Rollout:
        seed = derive_seed("opening", prompt.problem.id)
        rollout = await (session := Session(stage, prompt, (seed, seed), limits)).proceed(BLANK)
        await session.close()
        return rollout

    return [future.result() for future in [in_background(opening(prompt)) for prompt in prompts]]


def _advance(decoding: Decoding, rows: Sequence[Row]) -> list[Row]:
    for row in rows:
        decoding.add(row)
    return list(decoding.advance())
