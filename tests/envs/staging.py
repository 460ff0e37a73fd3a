"""Episodes whose turns a test writes, on the real chat templates that TRL ships."""

import importlib.util
from contextlib import contextmanager
from pathlib import Path

from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from cero.chat.message import Message
from cero.config.loading import build_config
from cero.envs.environment import Environment
from cero.records import Problem, Prompt, Sampling, SourceRow
from cero.rollout.episodes.limiter import Limits, Seeds
from cero.rollout.episodes.session import Session
from cero.rollout.episodes.tokens import BLANK, with_turn
from cero.task import Task
from cero.training.handed_over import named_environment
from cero.user_code.event_loop import in_background
from tests.setups import source_with, stopped

QWEN = (
    ["<|im_end|>", "<|im_start|>"],
    ["<tool_call>", "</tool_call>", "<tool_response>", "</tool_response>", "<think>", "</think>"],
)
LLAMA = ["<|eot_id|>", "<|begin_of_text|>", "<|start_header_id|>", "<|end_header_id|>", "<|python_tag|>"], []


def byte_tokenizer(template, special, others):
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    core = Tokenizer(models.BPE({symbol: index for index, symbol in enumerate(alphabet)}, []))
    core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    core.add_special_tokens(special)
    core.add_tokens(others)
    return PreTrainedTokenizerFast(
        tokenizer_object=core,
        eos_token=special[0],
        bos_token=special[1],
        pad_token=special[0],
        chat_template=template,
    )


def real_template(name):
    folder = Path(importlib.util.find_spec("trl").origin).parent / "chat_templates"
    return (folder / f"{name}.jinja").read_text()


class Script:
    def __init__(self, task):
        self.task, self.renderer, self.tokenizer = task, task.renderer, task.source.tokenizer

    def episode(self, question="Go.", seed=1, limit=2000, number=0, **columns):
        messages = (Message("user", question),)
        problem = Problem("id", question, "", row=SourceRow(columns, question, None))
        prompt = Prompt(problem, self.renderer.prompt_ids(messages), messages=messages)
        return Acting(self, prompt, Seeds(seed, seed + number), limit)

    def encode(self, text):
        return self.tokenizer(text, add_special_tokens=False)["input_ids"]


class Acting:
    def __init__(self, script, prompt, seeds, limit):
        self.script, self.prompt = script, prompt
        self.new_session = lambda: Session(
            script.task, prompt, seeds, Limits(5000 + limit, Sampling(limit, 1.0))
        )
        self.session, self.rollout = self.new_session(), BLANK
        self.proceed()

    def proceed(self):
        self.rollout = in_background(self.session.proceed(self.rollout)).result()
        return self

    def say(self, turn, *, ends=True, cut_off=False):
        tokens = self.script.encode(turn) if isinstance(turn, str) else turn
        tokens = tokens + [self.script.tokenizer.eos_token_id] * (ends and not cut_off)
        self.rollout = with_turn(self.rollout, tokens, [-1.0] * len(tokens), stopped(cut_off))
        return self.proceed()

    def call(self, name, arguments):
        return self.say(f'<tool_call>\n{{"name": "{name}", "arguments": {arguments}}}\n</tool_call>')

    @property
    def episode(self):
        return self.rollout.episode

    @property
    def heard(self):
        return self.episode.messages[-1]["content"]

    @property
    def text(self):
        before = [] if self.script.task.config.environment.factory else self.prompt.token_ids
        return self.script.tokenizer.decode(before + self.rollout.token_ids.tolist())


def at_once(episodes, name, arguments):
    """Every episode makes this call before any has its reply."""
    for acting in episodes:
        acting.proceed = lambda: None
        acting.call(name, arguments)
        del acting.proceed
    replies = [in_background(acting.session.proceed(acting.rollout)) for acting in episodes]
    for acting, reply in zip(episodes, replies, strict=True):
        acting.rollout = reply.result()
    return episodes


@contextmanager
def staged(*overrides, template="qwen2_5", tools=None, factory=None, source=None):
    keys, objects = named_environment(tools, factory)
    values = {"output_dir": "unused", "model": {"path": "unused"}, "environment": {"retry_seconds": 0}}
    config = build_config(values, [*keys, *overrides])
    if source is None:
        tokenizer = byte_tokenizer(real_template(template), *(LLAMA if "llama" in template else QWEN))
        source = source_with(tokenizer)
    with Environment(config.environment, objects) as environment:
        yield Script(Task("", config, None, environment, source))


def add(a: int, b: int = 0) -> int:
    """Adds.

    Args:
        a: One.
        b: The other.
    """
    return a + b


def returning(value):
    def fetch() -> str:
        """Fetches."""
        return value() if callable(value) else value

    return fetch


class Parrot:
    """A game that pays 0.5 a turn, until it hears "stop"."""

    def reset(self, seed, greeting="Hello."):
        return greeting, {}

    def step(self, text):
        return f"You said {text}", 0.5, text == "stop", False, {}
