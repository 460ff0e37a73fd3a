"""Repeats a CERO run's updates in TRL, on the same tokens. Given several settings, it does the first update under each.

python -m benchmarks.speed.stages.in_trl CERO_RUN SETTINGS_LIST_JSON OUTPUT_FOLDER
"""

import gc
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from datasets import Dataset
from trl import DistillationConfig, DistillationTrainer, SFTConfig, SFTTrainer
from trl.extras.profiling import ProfilingContext

from benchmarks.speed.stages.in_cero import UPDATES, warm_the_heap
from benchmarks.speed.trl_side import Stopwatch, common_arguments
from cero.config import Config, load_config
from cero.models.source import open_model
from cero.runs import folder as files
from cero.runs.folder import RunFolder, json_lines

UNTRAINED = -100
Updates = Sequence[dict[str, Any]]


def in_sft(config: Config, updates: Updates, arguments: dict[str, Any]) -> Any:
    """It gets tokens, since from text it would also train on the line break after the end of a turn."""
    examples = [
        {"input_ids": prompt + response, "labels": [UNTRAINED] * len(prompt) + response}
        for update in updates
        # By length, which leaves the least padding.
        for prompt, response in sorted(_pairs(update), key=lambda pair: sum(map(len, pair)))
    ]
    own = {
        "learning_rate": config.sft.lr,
        "lr_scheduler_type": "linear",
        "train_sampling_strategy": "sequential",
        "max_length": None,
    }
    source = open_model(config.model)
    return SFTTrainer(source.path, SFTConfig(**arguments | own), train_dataset=Dataset.from_list(examples))


def distilling(config: Config, updates: Updates, arguments: dict[str, Any]) -> Any:
    """It samples its own responses, and then trains on CERO's, which are as long."""
    source = open_model(config.model)
    prompts = [{"prompt": source.tokenizer.decode(ids)} for update in updates for ids in update["prompts"]]
    own = {
        "beta": 1.0,  # the KL from the student to the teacher
        "temperature": config.rollout.temperature,
        "max_completion_length": config.rollout.max_new_tokens,
        "teacher_model_init_kwargs": {"dtype": config.model.dtype},
    }
    trainer = DistillationTrainer(
        source.path, config.teacher.path, DistillationConfig(**arguments | own), Dataset.from_list(prompts)
    )
    generate, remaining = trainer._generate_single_turn, iter(updates)

    def as_in_cero(prompt_ids: list[list[int]], *others: Any) -> list[list[int]]:
        update, lengths = next(remaining), list(map(len, generate(prompt_ids, *others)))
        if prompt_ids != update["prompts"] or lengths != list(map(len, update["responses"])):
            raise RuntimeError(f"TRL sampled {lengths} tokens, or for other prompts, so times do not compare")
        return update["responses"]

    trainer._generate_single_turn = as_in_cero
    # TRL adds the chat template's end of turn, which would cut responses short.
    trainer.eos_token_ids[:] = trainer.model.generation_config.eos_token_id = source.stop_ids
    trainer.generation_config.eos_token_id = source.stop_ids
    return trainer


def train(config: Config, updates: Updates, settings: dict[str, Any], folder: Path) -> list[dict[str, Any]]:
    """A row a step, with the tokens that reached TRL's loss."""
    folder.mkdir()
    stopwatch, batch = Stopwatch(RunFolder(folder)), len(updates[0]["prompts"])
    ProfilingContext._log_metrics = lambda span, seconds: stopwatch.add_span(span.name, seconds)
    arguments = common_arguments(config, folder) | {
        "max_steps": len(updates),
        "gradient_accumulation_steps": batch // settings["per_device_train_batch_size"],
        "logging_steps": 1,
    }
    trainer = (distilling if config.teacher.path else in_sft)(config, updates, arguments | settings)
    trainer.add_callback(stopwatch)
    compute_loss = trainer.compute_loss

    def counted(model: Any, inputs: dict[str, Any], **named: Any) -> Any:
        trained = inputs["labels"][:, 1:] != UNTRAINED if "labels" in inputs else inputs["completion_mask"]
        passed = sum(
            inputs[key].numel() for key in ("input_ids", "prompt_ids", "completion_ids") if key in inputs
        )
        stopwatch.row.add(trained_tokens=int(trained.sum()), forward_tokens=passed)
        return compute_loss(model, inputs, **named)

    trainer.compute_loss = counted
    trainer.train()
    logs = [log for log in trainer.state.log_history if "loss" in log]
    return [
        row | {"batch_rollouts": batch} | {key: log[key] for key in ("loss", "entropy", "grad_norm")}
        for row, log in zip(RunFolder(folder).read_rows(files.METRICS), logs, strict=True)
    ]


def _pairs(update: dict[str, Any]) -> list[tuple[list[int], list[int]]]:
    return list(zip(update["prompts"], update["responses"], strict=True))


def main() -> None:
    run, trials, output = RunFolder(Path(sys.argv[1])), json.loads(sys.argv[2]), RunFolder(Path(sys.argv[3]))
    config, updates = load_config(run / files.CONFIG), run.read_rows(UPDATES)
    if len(trials) > 1:
        warm_the_heap()
        del updates[1:]
    for number, settings in enumerate(trials):
        output.append(files.METRICS, json_lines(train(config, updates, settings, output / str(number))))
        gc.collect()


if __name__ == "__main__":
    main()
