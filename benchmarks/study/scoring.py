"""Held-out accuracy without sampling noise."""

from collections.abc import Sequence
from typing import Any

import torch

from cero.records import Prompt

BATCH = 128


@torch.no_grad()
def exact_accuracy(model: Any, tokenizer: Any, prompts: Sequence[Prompt]) -> float:
    """The mean probability that the response is the gold's digits and then the end token, in percent."""
    total = 0.0
    for start in range(0, len(prompts), BATCH):
        batch = prompts[start : start + BATCH]
        answers = [
            [*tokenizer(p.problem.gold, add_special_tokens=False)["input_ids"], tokenizer.eos_token_id]
            for p in batch
        ]
        rows = [torch.tensor(p.token_ids + answer) for p, answer in zip(batch, answers, strict=True)]
        tokens = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)
        logprobs = model(tokens[:, :-1]).logits.log_softmax(-1).gather(-1, tokens[:, 1:, None])[..., 0]
        for line, row, answer in zip(logprobs, rows, answers, strict=True):
            total += float(line[len(row) - 1 - len(answer) : len(row) - 1].sum().exp())
    return round(100 * total / len(prompts), 3)
