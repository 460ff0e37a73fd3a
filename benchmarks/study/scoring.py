"""Held-out accuracy without sampling noise."""

import copy
from collections.abc import Sequence
from typing import Any

import torch

from cero.records import Prompt

BATCH = 128


@torch.no_grad()
def exact_accuracy(model: Any, tokenizer: Any, prompts: Sequence[Prompt], form: str) -> tuple[float, float]:
    """The mean probability that the response is the gold in this `form`, and the share of prompts on which
    greedy decoding gives that. Both are in percent."""
    shared = next(
        n for n, ids in enumerate(zip(*(p.token_ids for p in prompts), strict=False)) if len(set(ids)) > 1
    )
    opening = model(torch.tensor([prompts[0].token_ids[:shared]]), use_cache=True).past_key_values
    total = greedy = 0.0
    for start in range(0, len(prompts), BATCH):
        batch, cache = prompts[start : start + BATCH], copy.deepcopy(opening)
        answers = tokenizer([form.format(p.problem.gold) for p in batch], add_special_tokens=False)[
            "input_ids"
        ]
        rows = [torch.tensor(p.token_ids[shared:] + answer) for p, answer in zip(batch, answers, strict=True)]
        cache.batch_repeat_interleave(len(batch))
        output = model(torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)[:, :-1], past_key_values=cache)
        for logits, row, answer in zip(output.logits, rows, answers, strict=True):
            logprobs = logits[len(row) - 1 - len(answer) : len(row) - 1].log_softmax(-1)
            total += float(logprobs[range(len(answer)), answer].sum().exp())
            greedy += logprobs.argmax(-1).tolist() == answer
    return round(100 * total / len(prompts), 3), round(100 * greedy / len(prompts), 3)
