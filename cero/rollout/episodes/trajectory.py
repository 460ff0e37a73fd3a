"""An agent's calls of the model, and the traces that they make. No sampled token is ever turned into tokens again."""

import hashlib
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace

import numpy as np

from cero.envs.endpoint.exchange import MadeCall, ModelCall, Reply
from cero.records import Chat, Episode, Rollout
from cero.rollout.episodes.agent_messages import Dialect, Said


@dataclass(eq=False)
class Completion:
    """One call's choices. Its client gets all of them or none, and so does the learner."""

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
    token_ids: list[int] = field(default_factory=list)
    logprobs: list[float] = field(default_factory=list)
    stale_tokens: int = 0
    said: Said | None = None
    cut_off: bool = False

    @property
    def met_the_trainers_limit(self) -> bool:
        return self.cut_off and len(self.token_ids) != self.call.max_tokens

    @property
    def reply(self) -> Reply:
        said = self.said or Said("")
        # Some templates insist on nine letters or digits.
        calls = tuple(MadeCall(f"{self.name[:6]}{n:03}", *call) for n, call in enumerate(said.calls))
        return Reply(
            said.content, said.reasoning, calls, self.cut_off, len(self.context), len(self.token_ids)
        )

    @property
    def message(self) -> Chat:
        reply = self.reply
        calls = [
            {"id": c.id, "type": "function", "function": {"name": c.name, "arguments": c.arguments}}
            for c in reply.calls
        ]
        optional = {"reasoning_content": reply.reasoning, "tool_calls": calls}
        return {"role": "assistant", "content": reply.content} | {k: v for k, v in optional.items() if v}


class Trajectory:
    def __init__(self, dialect: Dialect, seed: int) -> None:
        self._dialect, self._seed = dialect, seed
        self.exchanges: list[Exchange] = []
        self.last: Exchange | None = None  # to be delivered

    @property
    def sampled_tokens(self) -> int:
        return sum(len(exchange.token_ids) for exchange in self._delivered())

    @property
    def replies(self) -> list[str]:
        """The words of each, with the one that was delivered last at the end."""
        exchanges = sorted(self._delivered(), key=lambda exchange: exchange is self.last)
        return [exchange.reply.content for exchange in exchanges]

    def repeated(self, call: ModelCall) -> Completion | None:
        """The request whose replies this call asks for again. They are not sampled twice."""
        same = [
            each.completion for each in reversed(self.exchanges) if each.call == replace(call, is_retry=False)
        ]
        lost = [completion for completion in same if completion.is_abandoned]
        return next(iter(lost or (same if call.is_retry else ())), None)

    def drafted(self, call: ModelCall) -> Completion:
        """It is not entered yet."""
        earlier, context = self._continued(call), None
        if earlier:
            between = self._dialect.after(call, len(earlier.call.messages), earlier.token_ids[-1])
            if between is not None:
                context = earlier.context + earlier.token_ids + between
        if context is None:
            earlier, context = (
                None,
                self._dialect.whole(call, self.exchanges[0].call if self.exchanges else call),
            )
        copies = sum(exchange.context == context for exchange in self.exchanges)
        completion = Completion()
        for number in range(copies, copies + call.choices):
            name = hashlib.sha256(f"{self._seed} {number}".encode() + np.array(context).tobytes()).hexdigest()
            completion.choices.append(
                Exchange(completion, replace(call, is_retry=False), context, earlier, name)
            )
        return completion

    def rollout(self) -> Rollout:
        """A reply's first continuation extends its trace. Any other call begins one, with its context as given."""
        traces: dict[Exchange, list[Exchange]] = {}  # by their last
        for exchange in self._delivered():
            begun = traces.pop(exchange.continues, []) if exchange.continues else []
            traces[exchange] = [*begun, exchange]
        tokens, logprobs, given, starts, stale = list[int](), list[float](), [], [], 0
        for trace in sorted(traces.values(), key=lambda trace: self.exchanges.index(trace[0])):
            starts.append(start := len(tokens))
            for exchange in trace:
                new = exchange.context[len(tokens) - start :]
                given.append((len(tokens), len(tokens) + len(new)))
                # Only a beginning can be marked as older. To take a fresh token for one does no harm.
                stale = given[-1][1] + exchange.stale_tokens if exchange.stale_tokens else stale
                tokens += new + exchange.token_ids
                logprobs += [0.0] * len(new) + exchange.logprobs
        arrays = np.array(tokens, np.int32), np.array(logprobs, np.float32)
        return Rollout(*arrays, False, stale, False, tuple(given), self._episode(), breaks=tuple(starts[1:]))

    def _delivered(self) -> list[Exchange]:
        return [exchange for exchange in self.exchanges if exchange.completion.delivered]

    def _continued(self, call: ModelCall) -> Exchange | None:
        """Of replies that read alike, it is the one with the same ids of calls, or else one not yet continued."""
        found = [exchange for exchange in self._delivered() if _continues(call, exchange)]
        taken = {exchange.continues for exchange in self.exchanges}

        def fit(exchange: Exchange) -> tuple[int, bool, bool]:
            place = len(exchange.call.messages)
            return place, _ids(call.messages[place]) == _ids(exchange.message), exchange not in taken

        return max(found, key=fit, default=None)

    def _episode(self) -> Episode:
        """Each message once, in the order in which the model met it."""
        exchanges, messages = self._delivered(), list[Chat]()
        for exchange in exchanges:
            sent = exchange.call.messages
            if exchange.continues:
                messages += sent[len(exchange.continues.call.messages) + 1 :]
            else:
                messages += _not_among(messages, sent)
            messages.append(exchange.message)
        opening = len(exchanges[0].call.messages) if exchanges else 0
        said = [exchange.said for exchange in exchanges if exchange.said]
        ill_formed = sum(each.is_ill_formed for each in said)
        return Episode(
            messages[:opening],
            messages[opening:],
            turns=len(exchanges),
            tool_calls=sum(len(each.calls) for each in said) + ill_formed,
            tool_errors=ill_formed,
            model_calls=len(exchanges),
            tools=list(exchanges[0].call.tools) if exchanges else [],
        )


def _continues(call: ModelCall, earlier: Exchange) -> bool:
    before = earlier.call
    if len(call.messages) <= (place := len(before.messages)):
        return False
    said = earlier.message
    # A client may put back the string at which it had the reply stop.
    with_stop = said | {"content": said["content"] + (earlier.said.stop if earlier.said else "")}
    return (
        (_alike(call.messages[place], said) or _alike(call.messages[place], with_stop))
        and (call.tools, call.template_variables) == (before.tools, before.template_variables)
        and all(map(_alike, call.messages, before.messages))
    )


def _not_among(known: Sequence[Chat], sent: Sequence[Chat]) -> list[Chat]:
    """A known message stands for one that was sent, since two results may read alike."""
    unmatched, new = list(known), []
    for message in sent:
        if (match := next((each for each in unmatched if _alike(message, each)), None)) is None:
            new.append(message)
        else:
            unmatched.remove(match)
    return new


def _alike(sent: Chat, known: Chat) -> bool:
    """A client may trim a reply, leave out its reasoning, and give its calls other ids."""
    if (role := sent["role"]) != known["role"]:
        return False
    if role != "assistant":
        return sent["content"] == known["content"] and sent.get("name") == known.get("name")
    reasons = [message.get("reasoning_content", "").strip() for message in (sent, known)]
    return (
        sent["content"].strip() == known["content"].strip()
        and _functions(sent) == _functions(known)
        and (reasons[0] == reasons[1] or not all(reasons))
    )


def _functions(message: Chat) -> Sequence[Chat]:
    return [call["function"] for call in message.get("tool_calls", ())]


def _ids(message: Chat) -> Sequence[str]:
    return [call["id"] for call in message.get("tool_calls", ())]
