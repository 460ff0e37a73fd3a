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
from transformers import PreTrainedTokenizerFast, Qwen3Config, Qwen3ForCausalLM

from cero.models.arithmetic import additions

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
WARM_UP_BATCH, CHATTER_BATCH = 64, 8
CHATTER_WEIGHT = 0.03  # its digits cannot be predicted, and their noise must not drown the sums
PEAK_LR = 6e-3
WEIGHT_DECAY = 0.1
IGNORED = -100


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
    config = Qwen3Config(
        vocab_size=len(tokenizer),
        hidden_size=64,
        intermediate_size=128,
        num_hidden_layers=2,
        num_attention_heads=4,
        num_key_value_heads=2,
        head_dim=32,
        max_position_embeddings=8192,
        # Both make the digits' places much quicker to learn than the defaults do.
        rope_parameters={"rope_type": "default", "rope_theta": 30.0},
        initializer_range=0.06,
        tie_word_embeddings=True,
        eos_token_id=tokenizer.eos_token_id,
    )
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the weights must not depend on the number of cores
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = Qwen3ForCausalLM(config)
        _warm_up(model, tokenizer, chatters)
    torch.set_num_threads(threads)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def _warm_up(model: Any, tokenizer: Any, chatters: bool) -> None:
    momenta = {
        weight: torch.zeros_like(weight) for name, weight in model.named_parameters() if "proj" in name
    }
    others = [weight for weight in model.parameters() if weight not in momenta]
    adam = torch.optim.AdamW(others, betas=(0.9, 0.98), weight_decay=WEIGHT_DECAY, fused=True)
    problems, rng = additions(WARM_UP_OPERANDS, seed=1, held_out=False), random.Random(0)
    steps = CAREFUL_STEPS + CARELESS_STEPS
    for step in range(steps):
        lr = adam.param_groups[0]["lr"] = PEAK_LR * min(1, (step + 1) / 50, (steps - step) / (0.4 * steps))
        carelessness = 0 if step < CAREFUL_STEPS else DROPPED_CARRIES
        texts = [
            f"{problem.text}{ANSWER}{_add(problem.text, carelessness, rng)}{END}"
            for problem in islice(problems, WARM_UP_BATCH)
        ]
        _answer_loss(model, tokenizer, texts).backward()
        if chatters:
            chatter = [_chatter(rng) for _ in range(CHATTER_BATCH)]
            (CHATTER_WEIGHT * _answer_loss(model, tokenizer, chatter)).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        adam.step()
        for weight, momentum in momenta.items():
            _muon_step(weight, momentum, lr)
        model.zero_grad()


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


@torch.no_grad()
def _muon_step(weight: Any, momentum: torch.Tensor, lr: float) -> None:
    """Muon learns addition in far fewer steps than Adam. torch's own works in bfloat16, slow on most CPUs."""
    update = weight.grad.lerp(momentum.lerp_(weight.grad, 0.1), 0.9)
    update /= update.norm() + 1e-7
    for _ in range(5):  # Newton–Schulz: pushes every singular value towards 1
        gram = update @ update.T
        update = 3.4445 * update + (2.0315 * gram @ gram - 4.775 * gram) @ update
    weight.mul_(1 - lr * WEIGHT_DECAY).sub_(update, alpha=0.2 * lr * max(weight.shape) ** 0.5)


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
