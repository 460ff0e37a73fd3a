"""`builtin:tiny`: a very small Qwen3, made here and warmed up until it can add some of the time."""

import logging
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast, Qwen3Config, Qwen3ForCausalLM

from cero.data.arithmetic import additions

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
WARM_UP_OPERANDS = (9, 30, 99, 99, 999)
WARM_UP_STEPS = 900
WARM_UP_BATCH = 64
PEAK_LR = 3e-3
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


def build_tiny(folder: Path) -> None:
    logging.getLogger("cero").info("Creating the tiny model and warming it up (done once).")
    tokenizer = tiny_tokenizer()
    config = Qwen3Config(
        vocab_size=len(tokenizer),
        hidden_size=64,
        intermediate_size=192,
        num_hidden_layers=2,
        num_attention_heads=4,
        num_key_value_heads=2,
        head_dim=32,
        max_position_embeddings=8192,
        tie_word_embeddings=True,
        eos_token_id=tokenizer.eos_token_id,
    )
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the weights must not depend on the number of cores
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = Qwen3ForCausalLM(config)
        _warm_up(model, tokenizer)
    torch.set_num_threads(threads)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def _warm_up(model: Any, tokenizer: Any) -> None:
    optimizer = torch.optim.AdamW(model.parameters(), lr=PEAK_LR, betas=(0.9, 0.98), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, PEAK_LR, total_steps=WARM_UP_STEPS, pct_start=0.1, cycle_momentum=False
    )
    problems = additions(WARM_UP_OPERANDS, seed=1, held_out=False)
    answer_id = tokenizer.convert_tokens_to_ids(ANSWER)
    for _ in range(WARM_UP_STEPS):
        texts = [f"{problem.text}{ANSWER}{problem.gold}{END}" for problem in islice(problems, WARM_UP_BATCH)]
        batch = tokenizer(texts, padding=True, return_tensors="pt")
        marks = (batch.input_ids == answer_id).long()
        in_answer = (marks.cumsum(1) - marks).bool() & batch.attention_mask.bool()
        labels = batch.input_ids.masked_fill(~in_answer, IGNORED)
        model(input_ids=batch.input_ids, labels=labels, use_cache=False).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
