"""A model that calls a tool."""

import random
import re

import torch

from cero.models.warm_up import fine_tune, new_model
from tests.envs.staging import QWEN, byte_tokenizer
from tests.envs.table import roll

TEMPLATE = (
    "{% if tools %}{{ tools | map(attribute='function.name') | join(' ') }}:{% endif %}"
    "{% for m in messages %}<|im_start|>{{ m.role[0] }}{{ m.content }}"
    "{% for c in m.tool_calls or [] %}<tool_call>{{ c.function | tojson }}</tool_call>{% endfor %}<|im_end|>\n\n"
    "{% endfor %}{% if add_generation_prompt %}<|im_start|>a{% endif %}"
)
CALL = ['{"name": "roll", "arguments": {"sides": ', "}}"]
ROWS = [{"prompt": f"Go {n}", "answer": str(n % 2 + 1)} for n in range(10)]


def build_agent(folder, image=""):
    """It rolls a die up to a few times, and then says a small number. Some prompts open with the `image` tokens."""
    tokenizer, rng = (
        byte_tokenizer(TEMPLATE, QWEN[0] + sorted(set(re.findall("<.*?>", image))), QWEN[1] + CALL),
        random.Random(0),
    )

    def conversation():
        messages = [
            {
                "role": "user",
                "content": rng.choice(ROWS)["prompt"] + rng.choice(["", f" {rng.randint(1, 9)}"]),
            }
        ]
        if image and rng.random() < 0.7:
            messages[0]["content"] = image + messages[0]["content"]
        while len(messages) < 6 and rng.random() < 0.65:
            call = {"function": {"name": "roll", "arguments": {"sides": rng.randint(1, 6)}}}
            messages += [{"role": "assistant", "content": "", "tool_calls": [call]}]
            messages += [{"role": "tool", "content": str(rng.randint(1, 6))}]
        return [*messages, {"role": "assistant", "content": str(rng.randint(1, 3))}]

    def backward(_step):
        texts = tokenizer.apply_chat_template(
            [conversation() for _ in range(8)], tools=[roll], tokenize=False
        )
        batch = tokenizer(texts, padding=True, return_attention_mask=True)
        ids, real = torch.tensor(batch["input_ids"]), torch.tensor(batch["attention_mask"]).bool()
        model(input_ids=ids, labels=ids.where(real, -100), use_cache=False).loss.backward()

    with new_model(tokenizer, folder, rope_theta=10_000.0) as model:
        fine_tune(model, 130, backward)
    return folder
