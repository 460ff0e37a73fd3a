"""Making a very small Qwen3, and teaching it by SFT until RL has something to draw out."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast, Qwen3Config, Qwen3ForCausalLM

from cero.builtin_tasks.task import END, Task

WARM_UP_BATCH = 64
PEAK_LR = 6e-3
WEIGHT_DECAY = 0.1
IGNORED = -100


@contextmanager
def new_model(tokenizer: Any, folder: Path, rope_theta: float) -> Iterator[Any]:
    """Gives a model to train, and then saves it."""
    config = Qwen3Config(
        vocab_size=len(tokenizer),
        hidden_size=64,
        intermediate_size=128,
        num_hidden_layers=2,
        num_attention_heads=4,
        num_key_value_heads=2,
        head_dim=32,
        max_position_embeddings=8192,
        rope_parameters={"rope_type": "default", "rope_theta": rope_theta},
        initializer_range=0.06,  # it learns much sooner than from the default
        tie_word_embeddings=True,
        eos_token_id=tokenizer.eos_token_id,
    )
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the weights must not depend on the number of cores
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield (model := Qwen3ForCausalLM(config))
    torch.set_num_threads(threads)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def fine_tune(model: Any, steps: int, backward: Callable[[int], object]) -> None:
    """`backward` leaves the gradient of one step's batch."""
    momenta = {
        weight: torch.zeros_like(weight) for name, weight in model.named_parameters() if "proj" in name
    }
    others = [weight for weight in model.parameters() if weight not in momenta]
    adam = torch.optim.AdamW(others, betas=(0.9, 0.98), weight_decay=WEIGHT_DECAY, fused=True)
    for step in range(steps):
        lr = adam.param_groups[0]["lr"] = PEAK_LR * min(1, (step + 1) / 50, (steps - step) / (0.4 * steps))
        backward(step)
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        adam.step()
        for weight, momentum in momenta.items():
            _muon_step(weight, momentum, lr)
        model.zero_grad()


def build_for(task: Task, folder: Path) -> None:
    core = Tokenizer(models.WordLevel({w: n for n, w in enumerate([END, "?", *task.words])}, unk_token="?"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=core, eos_token=END, pad_token=END)
    rng = random.Random(2)
    shown = (pair for pair in iter(lambda: task.worked_example(rng), None) if not task.is_held_out(pair[0]))

    def backward(_step: int) -> None:
        pairs = list(islice(shown, WARM_UP_BATCH))
        batch = tokenizer([" ".join(pair) for pair in pairs], padding=True, return_attention_mask=True).data
        token_ids, real = torch.tensor(batch["input_ids"]), torch.tensor(batch["attention_mask"]).bool()
        asked = torch.tensor([[len(prompt.split())] for prompt, _ in pairs])
        labels = token_ids.where(real & (torch.arange(token_ids.shape[1]) >= asked), IGNORED)
        model(input_ids=token_ids, labels=labels, use_cache=False).loss.backward()

    with new_model(tokenizer, folder, rope_theta=10_000.0) as model:
        fine_tune(model, task.warm_up_steps, backward)


@torch.no_grad()
def _muon_step(weight: Any, momentum: torch.Tensor, lr: float) -> None:
    """Muon learns addition in far fewer steps than Adam. torch's own works in bfloat16, slow on most CPUs."""
    update = weight.grad.lerp(momentum.lerp_(weight.grad, 0.1), 0.9)
    update /= update.norm() + 1e-7
    for _ in range(5):  # Newton–Schulz: pushes every singular value towards 1
        gram = update @ update.T
        update = 3.4445 * update + (2.0315 * gram @ gram - 4.775 * gram) @ update
    weight.mul_(1 - lr * WEIGHT_DECAY).sub_(update, alpha=0.2 * lr * max(weight.shape) ** 0.5)
