"""Agents on the real endpoint, scheduler and reward, with a model whose words a test writes."""

from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import pairwise

from openai import AsyncOpenAI, DefaultAsyncHttpxClient, DefaultHttpxClient, OpenAI

from cero.chat.message import Message
from cero.config.loading import build_config
from cero.distributed.world import World
from cero.records import GroupRequest, Problem, Prompt, Sampling, SourceRow
from cero.rollout.collector import Collector
from cero.rollout.episodes.factory import EpisodeFactory
from cero.task import open_tasks
from cero.training.handed_over import named_environment
from tests.envs.staging import LLAMA, QWEN, byte_tokenizer, real_template
from tests.setups import source_with

# Making one takes longer than most of these tests.
BLOCKING, AWAITED = DefaultHttpxClient(), DefaultAsyncHttpxClient()
ADD = {
    "type": "function",
    "function": {
        "name": "add",
        "description": "Adds.",
        "parameters": {"type": "object", "properties": {"a": {"type": "integer"}, "b": {"type": "integer"}}},
    },
}
ODD_CALL = (
    '<tool_call>\n{"arguments":{"b":2,   "a":1},"name":"add"}\n</tool_call>'  # as no template writes it
)


def client(base_url, api_key, **options):
    return OpenAI(base_url=base_url, api_key=api_key, http_client=BLOCKING, **options)


def async_client(base_url, api_key):
    return AsyncOpenAI(base_url=base_url, api_key=api_key, http_client=AWAITED)


def chat(base_url, api_key, *messages, **options):
    """The reply's message. Bare text is the user's."""
    messages = [{"role": "user", "content": m} if isinstance(m, str) else m for m in messages]
    made = client(base_url, api_key).chat.completions.create(model="any", messages=messages, **options)
    return made.choices[0].message


class Writer:
    """An engine that gives each row, a token a pass, what `words` makes of its context."""

    cache_tokens, computed_tokens, decode_steps = None, 0, 0

    def __init__(self, tokenizer, words):
        self.tokenizer, self.words, self.rows, self._going = tokenizer, words, [], []

    def decoding(self, endings, may_stop_early):
        self._endings, self._going = endings, []
        return nullcontext(self)

    def add(self, row):
        self.rows.append(row)
        words = self.words(self.tokenizer.decode(row.context[: len(row.context) - len(row.token_ids)]))
        tokens = self.tokenizer.encode(words, add_special_tokens=False) if isinstance(words, str) else words
        self._going.append((row, [*tokens, self.tokenizer.eos_token_id]))

    def advance(self):
        for row, tokens in self._going:
            self._endings.add(row, [tokens[len(row.token_ids)]], [-1.0])
        ended = [row for row, _ in self._going if row.ended]
        self._going = [pair for pair in self._going if not pair[0].ended]
        return ended


@dataclass
class Table:
    collector: Collector
    config: object
    task: object

    @property
    def tokenizer(self):
        return self.collector.source.tokenizer

    def order(self, count=1, seed=5, gold="3", **columns):
        problem = Problem("id", "Go.", gold, row=SourceRow(columns, "Go.", gold))
        return GroupRequest(Prompt(problem, [1], messages=(Message("user", "Go."),)), count, seed)

    def collect(self, *orders, **options):
        return self.collector.collect(orders, Sampling(self.config.rollout.max_new_tokens, 1.0), **options)[0]

    def play(self, **columns):
        [group] = self.collect(self.order(**columns))
        return group.rollouts[0], group.verdicts[0]

    def trained(self, rollout):
        """For each trace, its text with what is trained on between ⟦ and ⟧."""
        shown = []
        for trace in rollout.traces:
            cuts = [*(place for span in trace.given for place in span), len(trace.token_ids)]
            parts = [self.tokenizer.decode(trace.token_ids[a:b]) for a, b in pairwise(cuts)]
            shown.append("".join(f"⟦{part}⟧" if n % 2 else part for n, part in enumerate(parts)))
        return shown


@contextmanager
def table(agent, words, *overrides, template="qwen2_5", context=4000, source=None):
    """`words` is the model's reply, or a function from its context to that."""
    keys, objects = named_environment(None, None, agent)
    values = {"output_dir": "unused", "model": {"path": "unused"}, "environment": {"retry_seconds": 0}}
    tokenizer = byte_tokenizer(real_template(template), *(LLAMA if "llama" in template else QWEN))
    source = source or source_with(tokenizer)
    with open_tasks(build_config(values, [*keys, *overrides]), source, None, objects) as tasks:
        task = tasks[""]
        engine = Writer(source.tokenizer, words if callable(words) else lambda _: words)
        factory = EpisodeFactory(task, context, task.config.rollout.max_concurrent)
        yield Table(Collector(engine, {"": factory}, source, World.alone()), task.config, task)
