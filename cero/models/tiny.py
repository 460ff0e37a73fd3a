"""`builtin:tiny`: a very small Qwen3, warmed up until it can add some of the time. This made the shipped weights.

RL mostly draws out what a model can already do. So the warm-up first teaches addition, and then a bad
habit for RL to undo: dropping carries. The more carries a sum has, the harder it is.
"""

import logging
import random
import re
import string
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from cero.builtin_tasks.arithmetic import additions
from cero.models.warm_up import IGNORED, WARM_UP_BATCH, fine_tune, new_model

END, ANSWER = "<|end|>", "<|answer|>"
CHAT_TEMPLATE = (
    "{% for message in messages %}{% if message['role'] == 'assistant' %}"
    + ANSWER
    + "{{ message['content'] }}"
    + END
    + "{% else %}{{ message['content'] }}{% endif %}{% endfor %}{% if add_generation_prompt %}"
    + ANSWER
    + "{% endif %}"
)
WARM_UP_OPERANDS = (9, 30, 99, 99, 999, 999, 999)
CAREFUL_STEPS, CARELESS_STEPS = 900, 100
DROPPED_CARRIES = 0.75
CHATTER_BATCH = 8
CHATTER_WEIGHT = 0.03  # its digits cannot be predicted, and their noise must not drown the sums


def tiny_tokenizer() -> Any:
    """Bytes, so that any text fits, with the task's two phrases as single tokens."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    core = Tokenizer(models.BPE({symbol: index for index, symbol in enumerate(alphabet)}, []))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = decoders.ByteLevel()
    core.add_tokens(["What is ", " + "])
    core.add_special_tokens([END, ANSWER])
    return PreTrainedTokenizerFast(
        tokenizer_object=core, eos_token=END, pad_token=END, chat_template=CHAT_TEMPLATE
    )


def build_tiny(folder: Path, chatters: bool = False) -> None:
    """If it `chatters`, it answers any other text with a few digits, from which a new task can be learned."""
    logging.getLogger("cero").info("Creating the tiny model and warming it up (done once).")
    tokenizer = tiny_tokenizer()
    problems, rng = additions(WARM_UP_OPERANDS, seed=1, held_out=False), random.Random(0)

    def backward(step: int) -> None:
        carelessness = 0 if step < CAREFUL_STEPS else DROPPED_CARRIES
        texts = [
            f"{problem.text}{ANSWER}{_add(problem.text, carelessness, rng)}{END}"
            for problem in islice(problems, WARM_UP_BATCH)
        ]
        _answer_loss(model, tokenizer, texts).backward()
        if chatters:
            chatter = [_chatter(rng) for _ in range(CHATTER_BATCH)]
            (CHATTER_WEIGHT * _answer_loss(model, tokenizer, chatter)).backward()

    with new_model(
        tokenizer, folder, rope_theta=30.0
    ) as model:  # so low, the digits' places are quick to learn
        fine_tune(model, CAREFUL_STEPS + CARELESS_STEPS, backward)


def _answer_loss(model: Any, tokenizer: Any, texts: list[str]) -> torch.Tensor:
    batch = tokenizer(texts, padding=True, return_attention_mask=True).data
    token_ids, real = torch.tensor(batch["input_ids"]), torch.tensor(batch["attention_mask"]).bool()
    marks = (token_ids == tokenizer.convert_tokens_to_ids(ANSWER)).long()
    labels = token_ids.where((marks.cumsum(1) - marks).bool() & real, IGNORED)
    return model(input_ids=token_ids, labels=labels, use_cache=False).loss


def _chatter(rng: random.Random) -> str:
    letters = string.ascii_lowercase * 2 + string.printable[:94] + " " * 25
    prompt = "".join(rng.choices(letters, k=rng.randint(5, 50))) + rng.choice(["", ".", "?", " 7.", " 42?"])
    return f"{prompt}{ANSWER}{''.join(rng.choices(string.digits, k=rng.randint(1, 5)))}{END}"


def _add(question: str, carelessness: float, rng: random.Random) -> int:
    """Column addition in which each carry between columns is dropped with probability `carelessness`."""
    columns = zip_longest(
        *(map(int, reversed(number)) for number in re.findall(r"\d+", question)), fillvalue=0
    )
    total = carry = 0
    for place, digits in enumerate(columns):
        if carry and rng.random() < carelessness:
            carry = 0
        carry, digit = divmod(sum(digits) + carry, 10)
        total += digit * 10**place
    return total + carry * 10 ** (place + 1)
