"""One run in TRL's GRPOTrainer, which writes its steps and its held-out accuracy as CERO does.

python -m benchmarks.clock.in_trl OVERRIDES
"""

import random
import sys
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from datasets import Dataset
from transformers import TrainerCallback
from trl import GRPOTrainer

from benchmarks.clock.start import CONFIG
from benchmarks.clock.totals import every_step_right, problems
from benchmarks.speed.trl_side import Stopwatch, trl_config
from cero.chat.message import Message
from cero.chat.renderer import Renderer
from cero.config import Config, load_config
from cero.models.source import open_model
from cero.runs import folder as files
from cero.runs.folder import RunFolder, json_lines

MICRO_BATCH = 8  # the fastest in the speed benchmark's short case, whose sequences are as long


class HeldOut(TrainerCallback):
    """It comes after the stopwatch, so that its time is in no step."""

    def __init__(self, config: Config, tokenizer: Any, rows: list[dict[str, str]]) -> None:
        self._config, self._tokenizer, self._rows = config, tokenizer, rows

    def on_step_end(self, args: Any, state: Any, control: Any, *, model: Any, **_: Any) -> None:
        if state.global_step % (self._config.eval.every_steps or 1):
            return
        inputs = self._tokenizer([row["prompt"] for row in self._rows], return_tensors="pt")
        sampling = {"do_sample": True, "temperature": 1.0, "top_k": 0, "top_p": 1.0, "use_cache": True}
        with torch.random.fork_rng():
            drawn = model.generate(**inputs, **sampling, max_new_tokens=self._config.rollout.max_new_tokens)
        responses = drawn[:, inputs.input_ids.shape[1] :].tolist()
        accuracy = fmean(rewards(self._tokenizer, responses, [row["answer"] for row in self._rows]))
        row = {"step": state.global_step, "accuracy": accuracy}
        RunFolder(Path(self._config.output_dir)).append(files.EVALS, json_lines([row]))

    on_train_begin = on_step_end


def rewards(tokenizer: Any, responses: list[list[int]], golds: list[str]) -> list[float]:
    """A response that was truncated earns nothing, as in CERO."""
    return [
        every_step_right(tokenizer.decode(ids, skip_special_tokens=True), gold)
        * (tokenizer.eos_token_id in ids)
        for ids, gold in zip(responses, golds, strict=True)
    ]


def main() -> None:
    config = load_config(CONFIG, sys.argv[1:])
    source, output = open_model(config.model), Path(config.output_dir)
    render = Renderer(source, config.data).apply
    pool, held_out = (
        [row | {"prompt": render([Message("user", row["problem"])])} for row in problems(part)]
        for part in ("pool", "held_out")
    )
    random.Random(config.seed).shuffle(pool)

    def reward(completion_ids: list[list[int]], answer: list[str], **_: Any) -> list[float]:
        return rewards(source.tokenizer, completion_ids, answer)

    GRPOTrainer(
        model=source.path,
        reward_funcs=reward,
        args=trl_config(config, {"per_device_train_batch_size": MICRO_BATCH}, output),
        train_dataset=Dataset.from_list(pool),
        callbacks=[Stopwatch(RunFolder(output)), HeldOut(config, source.tokenizer, held_out)],
    ).train()


if __name__ == "__main__":
    main()
