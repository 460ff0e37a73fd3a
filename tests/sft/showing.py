"""Reading a few rows as demonstrations, on the real chat templates that TRL ships."""

import json
import re
from functools import cache

from cero.chat.renderer import Renderer
from cero.config.loading import build_config
from cero.data.joining import all_held_out
from cero.data.sft.example import marked
from cero.data.sft.reading import read_sft_data
from cero.models.source import ModelSource
from tests.envs.staging import LLAMA, QWEN, byte_tokenizer, real_template
from tests.setups import renderer_with

ADD = {"name": "add", "description": "Adds.", "parameters": {"type": "object", "properties": {"a": {}}}}


def user(text):
    return {"role": "user", "content": text}


def said(text, **more):
    return {"role": "assistant", "content": text, **more}


def calling(arguments, name="add", id="c1"):
    return {"id": id, "type": "function", "function": {"name": name, "arguments": arguments}}


def chat(*messages, **columns):
    return {"messages": list(messages), **columns}


@cache
def model(template):
    tokenizer = byte_tokenizer(real_template(template), *(LLAMA if "llama" in template else QWEN))
    return ModelSource("unused", None, tokenizer, [tokenizer.eos_token_id], None)


def configured(data, *overrides):
    entries = list(map(str, data)) if isinstance(data, list) else str(data)
    values = {"output_dir": "unused", "model": {"path": "unused"}, "sft": {"data": entries, "held_out": 0}}
    return build_config(values, overrides)


def saved(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def read(data, *overrides, template="qwen2_5", task=None, evals=None):
    return read_with(configured(data, *overrides), model(template), task, evals)


def read_with(config, source, task=None, evals=None):
    renderer = Renderer(source, config.data, (task.config if task else config).environment.calls)
    renderer = renderer.using(task.renderer.tools) if task else renderer
    return read_sft_data(config, lambda _: (config, renderer), all_held_out({"": config}, evals or {}))


def texts(found, template="qwen2_5"):
    return [marked(example, renderer_with(model(template).tokenizer)) for example in found.train]


def trained(found, template="qwen2_5"):
    """Of each example, its trained parts."""
    return [re.findall("⟦(.*?)⟧", text, re.DOTALL) for text in texts(found, template)]


def tokens(example):
    return example.prompt_ids, example.rollout.token_ids.tolist(), example.rollout.given
