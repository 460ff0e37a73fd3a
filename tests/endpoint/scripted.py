"""A listener that gives the replies that it was handed."""

from concurrent.futures import Future
from queue import Queue

from cero.chat.message import Message, ToolCall
from cero.envs.endpoint.exchange import Reply
from cero.records import Sampling
from tests.setups import stopped

PATIENCE_SECONDS = 60


def reply(content="", *calls, reasoning="", cut_off=False):
    made = tuple(ToolCall(name, arguments, id) for id, name, arguments in calls)
    return Reply(
        Message("assistant", content, reasoning, made),
        stopped(cut_off),
        11,
        7,
        3 if reasoning else 0,
        Sampling(100, 0.7),
    )


class Scripted:
    """A step of the script is a reply, or an error to raise. Once they run out, calls wait: see `waiting`."""

    def __init__(self, *script):
        self.script, self.calls, self.refusals, self._waiting = list(script), [], [], Queue()

    def ask(self, call):
        self.calls.append(call)
        future = Future()
        if not self.script:
            self._waiting.put(future)
        elif isinstance(self.script[0], Exception):
            raise self.script.pop(0)
        else:
            future.set_result([self.script.pop(0) for _ in range(call.choices)])
        return future

    def count_tokens(self, call):
        self.calls.append(call)
        return 11

    def refused(self, refusal):
        self.refusals.append(refusal)

    def waiting(self):
        """The future of the next call that the script did not answer."""
        return self._waiting.get(timeout=PATIENCE_SECONDS)
