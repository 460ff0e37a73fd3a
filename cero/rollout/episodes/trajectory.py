"""An agent's calls of the model, and the traces that they make. No sampled token is ever turned into tokens again."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace

import numpy as np

from cero.chat.message import Message, as_dicts
from cero.chat.renderer import Renderer
from cero.chat.tools import in_openais_form
from cero.envs.endpoint.exchange import ModelCall, Reply
from cero.records import Constrained, Episode, Rollout, Sampling, StopReason
from cero.rollout.episodes.agent_messages import Said, TooLongError, grammar_of, tokens_after, whole_context
from cero.rollout.episodes.matching import Transcript, alike, prefix_keys


@dataclass(eq=False)
class Completion:
    """One call's choices. Its client gets all of them or none, and so does the learner."""

    history_key: int  # of the call's messages
    context_digest: bytes
    choices: "list[Exchange]" = field(default_factory=list)
    askers: list[Future[list[Reply]]] = field(default_factory=list)
    delivered: bool = False  # only then is it a part of the episode

    @property
    def is_abandoned(self) -> bool:
        return not self.delivered and all(asker.cancelled() for asker in self.askers)


@dataclass(eq=False)
class Exchange:
    """One choice of a completion."""

    completion: Completion
    call: ModelCall
    context: list[int]
    continues: "Exchange | None"
    name: str  # the same whenever the episode is played, in whatever order its parallel calls arrive
    grammar: str
    token_ids: list[int] = field(default_factory=list)
    logprobs: list[float] = field(default_factory=list)
    stale_tokens: int = 0
    said: Said | None = None
    stop_reason: StopReason = StopReason.UNFINISHED
    number: int = 0  # its place in the trajectory
    is_continued: bool = False

    @property
    def truncated(self) -> bool:
        return self.stop_reason is StopReason.TRUNCATED

    @property
    def met_the_trainers_limit(self) -> bool:
        return self.truncated and len(self.token_ids) != self.call.max_tokens

    @property
    def message(self) -> Message:
        said = self.said.message if self.said else Message("assistant")
        # Some templates insist on nine letters or digits.
        calls = tuple(call._replace(id=f"{self.name[:6]}{n:03}") for n, call in enumerate(said.calls))
        return replace(said, calls=calls)

    @property
    def echoes(self) -> list[Message]:
        """How it may come back. A client may put back the string at which it had the reply stop."""
        message, stop = self.message, self.said.stop if self.said else ""
        return [message, replace(message, content=message.content + stop)] if stop else [message]

    def reply(self, sampling: Sampling) -> Reply:
        assert self.said
        counts = len(self.context), len(self.token_ids), self.said.reasoning_tokens
        return Reply(self.message, self.stop_reason, *counts, sampling, self.said.stop)


class Trajectory:
    """Earlier calls are looked up by keys, so the work for a call does not grow with their number."""

    def __init__(self, renderer: Renderer, seed: int, context_tokens: int) -> None:
        self._renderer, self._seed, self._context_tokens = renderer, seed, context_tokens
        self.exchanges: list[Exchange] = []
        self.last: Exchange | None = None  # to be delivered
        self.sampled_tokens = 0  # of those that were delivered
        # By the key of their messages, and by that of their messages and their reply.
        self._asked: dict[int, list[Completion]] = defaultdict(list)
        self._answered: dict[int, list[Exchange]] = defaultdict(list)
        self._copies = Counter[bytes]()  # of each context

    @property
    def replies(self) -> list[str]:
        """The words of each, with the one that was delivered last at the end."""
        exchanges = sorted(self._delivered(), key=lambda exchange: exchange is self.last)
        return [exchange.message.content for exchange in exchanges]

    def repeated(self, call: ModelCall) -> Completion | None:
        """The request whose replies this call asks for again. They are not sampled twice."""
        for_these_messages = self._asked.get(prefix_keys(call.messages)[-1], [])
        wanted = [each for each in for_these_messages if each.is_abandoned or call.is_retry]
        same = [each for each in wanted if each.choices[0].call == call]
        lost = [each for each in same if each.is_abandoned]
        return (lost or same)[-1] if same else None

    def drafted(self, call: ModelCall) -> Completion:
        """It is not entered yet. Raises TooLongError, and whatever the chat template does."""
        keys = prefix_keys(call.messages)
        earlier, context = self._context(call, self._continued(call, keys))
        if len(context) >= self._context_tokens:
            raise TooLongError(len(context))
        grammar = grammar_of(self._renderer, call)
        spelled = np.array(context).tobytes()
        completion = Completion(keys[-1], hashlib.sha256(spelled).digest())
        copies = self._copies[completion.context_digest]
        for number in range(copies, copies + call.choices):
            name = hashlib.sha256(f"{self._seed} {number}".encode() + spelled).hexdigest()
            completion.choices.append(Exchange(completion, call, context, earlier, name, grammar))
        return completion

    def enter(self, completion: Completion) -> None:
        self._asked[completion.history_key].append(completion)
        self._copies[completion.context_digest] += len(completion.choices)
        for exchange in completion.choices:
            exchange.number = len(self.exchanges)
            self.exchanges.append(exchange)
            if exchange.continues:
                exchange.continues.is_continued = True

    def deliver(self, completion: Completion) -> None:
        self.last = completion.choices[-1]
        if completion.delivered:
            return
        completion.delivered = True
        for exchange in completion.choices:
            self.sampled_tokens += len(exchange.token_ids)
            for key in {prefix_keys([echo], completion.history_key)[0] for echo in exchange.echoes}:
                self._answered[key].append(exchange)

    def rollout(self) -> Rollout:
        """A reply's first continuation extends its trace. Any other call begins one, with its context as given."""
        traces: dict[Exchange, list[Exchange]] = {}  # by their last
        for exchange in self._delivered():
            traces[exchange] = traces.pop(exchange.continues, []) if exchange.continues else []
            traces[exchange].append(exchange)
        tokens, logprobs, given, starts, stale = list[int](), list[float](), [], [], 0
        constraints = []
        for trace in sorted(traces.values(), key=lambda trace: trace[0].number):
            starts.append(len(tokens))
            for exchange in trace:
                new = exchange.context[len(tokens) - starts[-1] :]
                given.append((len(tokens), len(tokens) + len(new)))
                # Only a beginning can be marked as older. To take a fresh token for one does no harm.
                stale = given[-1][1] + exchange.stale_tokens if exchange.stale_tokens else stale
                tokens += new + exchange.token_ids
                logprobs += [0.0] * len(new) + exchange.logprobs
                if exchange.grammar:
                    constraints.append(Constrained(given[-1][1], len(tokens), exchange.grammar))
        return Rollout(
            np.array(tokens, np.int32),
            np.array(logprobs, np.float32),
            stale_tokens=stale,
            given=tuple(given),
            episode=self._episode(),
            breaks=tuple(starts[1:]),
            constraints=tuple(constraints),
        )

    def _delivered(self) -> list[Exchange]:
        return [exchange for exchange in self.exchanges if exchange.completion.delivered]

    def _context(self, call: ModelCall, earlier: Exchange | None) -> tuple[Exchange | None, list[int]]:
        """With the exchange whose tokens it goes on from, if it can."""
        if earlier:
            place = len(earlier.call.messages)
            between = tokens_after(self._renderer, call, place, earlier.token_ids[-1], self._context_tokens)
            if between is not None:
                return earlier, earlier.context + earlier.token_ids + between
        first = self.exchanges[0].call if self.exchanges else call
        return None, whole_context(self._renderer, call, first, self._context_tokens)

    def _continued(self, call: ModelCall, keys: Sequence[int]) -> Exchange | None:
        """The latest reply in its messages. Of those that read alike, it is the one with the same ids of calls, or
        else one not yet continued."""
        for place in reversed(range(len(keys))):
            found = [each for each in self._answered.get(keys[place], ()) if _continues(call, each)]
            if found:
                ids = _ids(call.messages[place])
                return max(
                    found, key=lambda each: (_ids(each.message) == ids, not each.is_continued, -each.number)
                )
        return None

    def _episode(self) -> Episode:
        """Each message once, in the order in which the model met it."""
        exchanges, transcript = self._delivered(), Transcript()
        for exchange in exchanges:
            sent = exchange.call.messages
            if exchange.continues:
                transcript.extend(sent[len(exchange.continues.call.messages) + 1 :])
            else:
                transcript.extend(transcript.lacking(sent))
            transcript.extend([exchange.message])
        messages = transcript.messages
        opening = len(exchanges[0].call.messages) if exchanges else 0
        said = [exchange.said for exchange in exchanges if exchange.said]
        ill_formed = sum(each.is_ill_formed for each in said)
        return Episode(
            as_dicts(messages[:opening]),
            as_dicts(messages[opening:]),
            turns=len(exchanges),
            tool_calls=sum(len(each.message.calls) for each in said) + ill_formed,
            tool_errors=ill_formed,
            model_calls=len(exchanges),
            tools=in_openais_form(exchanges[0].call.tools) if exchanges else [],
        )


def _continues(call: ModelCall, earlier: Exchange) -> bool:
    before, place = earlier.call, len(earlier.call.messages)
    return (
        len(call.messages) > place
        and any(alike(call.messages[place], echo) for echo in earlier.echoes)
        and (call.tools, call.template_variables) == (before.tools, before.template_variables)
        and all(map(alike, call.messages, before.messages))
    )


def _ids(message: Message) -> list[str | None]:
    return [call.id for call in message.calls]
