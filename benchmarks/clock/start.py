"""Where every arm starts: the problems' files, and SmolLM2 once it has been shown the form of an answer."""

import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch

from benchmarks.clock.totals import problems
from benchmarks.study.plan import settings_digest
from cero.chat.message import Message
from cero.chat.renderer import Renderer
from cero.config import Config, load_config
from cero.models.source import open_model
from cero.runs.folder import RunFolder, json_lines

CONFIG = Path(__file__).with_name("totals.yaml")
BATCH, RATE = 8, 2e-5
ENOUGH = 0.1  # the chance of a right answer at which imitation stops


def prepare(root: Path) -> list[str]:
    """Gives the overrides that name what it made."""
    for part in ("pool", "held_out"):
        RunFolder(root).write(f"{part}.jsonl", json_lines(problems(part)))
    config, shown = load_config(CONFIG, ["output_dir=unused"]), problems("shown")
    made_from = repr((settings_digest(config), shown, BATCH, RATE, ENOUGH))
    if not (start := root / f"start-{zlib.crc32(made_from.encode()):08x}").exists():
        _imitate(config, shown, root / "start.partial")
        (root / "start.partial").rename(start)
    return [f"model.path={start}", f"data.train={root}/pool.jsonl", f"eval.sets=[{root}/held_out.jsonl]"]


def _imitate(config: Config, rows: Sequence[Mapping[str, str]], folder: Path) -> None:
    """Unprompted, the model is right less than once in a hundred tries, and no arm would get going."""
    source = open_model(config.model)
    model, tokenizer, renderer = source.load(), source.tokenizer, Renderer(source, config.data)
    optimizer = torch.optim.AdamW(model.parameters(), RATE, fused=True)
    for first in range(0, len(rows), BATCH):
        batch = rows[first : first + BATCH]
        asked = [renderer.apply([Message("user", row["problem"])]) for row in batch]
        whole = [text + row["answer"] + tokenizer.eos_token for text, row in zip(asked, batch, strict=True)]
        inputs = tokenizer(whole, padding=True, padding_side="right", return_tensors="pt")
        start = len(tokenizer(asked[0]).input_ids)  # all prompts are of one length
        logprobs = model(**inputs).logits[:, start - 1 : -1].log_softmax(-1)
        chosen = logprobs.gather(-1, inputs.input_ids[:, start:, None])[..., 0]
        answers = (chosen * inputs.attention_mask[:, start:]).sum(-1)
        chance = answers.exp().mean().item()
        print(f"After {first} worked sums, the chance of a right answer is {chance:.1%}.", flush=True)
        if chance >= ENOUGH:
            break
        (-answers.mean()).backward()
        optimizer.step()
        optimizer.zero_grad()
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
