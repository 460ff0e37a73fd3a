"""Repeats a CERO run in TRL's GRPOTrainer: the same model, prompts in the same order, reward and objective.

python -m benchmarks.speed.trl_side CERO_RUN SETTINGS_JSON OUTPUT_FOLDER
"""

import csv
import json
import sys
import time
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq
from datasets import Dataset
from transformers import AutoProcessor, TrainerCallback
from trl import GRPOConfig, GRPOTrainer
from trl.extras.profiling import ProfilingContext

from cero.config import Config, load_config
from cero.images.names import ImageName, without_marks
from cero.images.store import ImageStore
from cero.models.source import ModelSource, open_model
from cero.models.vision.families import is_in_the_tower
from cero.reward import Grader, Submission
from cero.runs import folder as files
from cero.runs.folder import RunFolder, json_lines
from cero.sums import Sums
from cero.user_code.plugins import import_object

PHASES = {
    "transformers.generate": "generate_seconds",
    "transformers.generate_batch": "generate_seconds",
    "vLLM.generate": "generate_seconds",
    "_calculate_rewards": "reward_seconds",
    "sync_weights": "sync_seconds",
}


class Stopwatch(TrainerCallback):
    """Writes a row a step, with CERO's metric names, from TRL's own profiling spans."""

    def __init__(self, output: RunFolder) -> None:
        self._output, self._began = output, 0.0
        self.row = Sums()

    def add_span(self, name: str, seconds: float) -> None:
        if phase := PHASES.get(name.partition(".")[2]):
            self.row[phase] += seconds

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self.row, self._began = Sums(dict.fromkeys(PHASES.values(), 0)), time.perf_counter()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        seconds = time.perf_counter() - self._began
        learner = seconds - sum(self.row[phase] for phase in set(PHASES.values()))
        row = {**self.row, "learner_seconds": learner, "step_seconds": seconds}
        self._output.append(files.METRICS, json_lines([row]))


def prompts_in_order(run: Path) -> Dataset:
    pool = pq.read_table(run / files.PROMPTS).to_pylist()
    visits = csv.DictReader((run / files.HISTORY).read_text().splitlines())
    problems = [pool[int(visit["prompt_index"])] for visit in visits]
    store = ImageStore(run / files.IMAGES, 1)
    rows = []
    for problem in problems:
        row = {
            "prompt": [{"role": "user", "content": without_marks(problem["text"])}],
            "gold": problem["gold"],
        }
        pictures = [
            store.pixels(piece) for piece in store.split(problem["text"]) if isinstance(piece, ImageName)
        ]
        rows.append(row | {"image": pictures[0]} if pictures else row)
    return Dataset.from_list(rows)


def with_a_frozen_tower(config: Config, source: ModelSource) -> dict[str, Any]:
    model = source.load()
    for name, weight in model.named_parameters():
        weight.requires_grad_(not is_in_the_tower(name, model.config))
    processor = AutoProcessor.from_pretrained(source.path, **config.model.image_processor)
    return {"model": model, "processing_class": processor}


def common_arguments(config: Config, output: Path) -> dict[str, Any]:
    """Of all TRL's trainers."""
    return {
        "output_dir": str(output),
        "seed": config.seed,
        "shuffle_dataset": False,
        "learning_rate": config.optimizer.lr,
        "lr_scheduler_type": "constant",
        "model_init_kwargs": {"dtype": "float32"},
        "use_cpu": True,
        "report_to": "none",
        "save_strategy": "no",
        "disable_tqdm": True,
        "bf16": config.model.dtype == "bfloat16",  # over float32 weights, as CERO's master weights are
        "gradient_checkpointing": False,  # on by default, and it costs time here
        "optim": "adamw_torch_fused",
    }


def trl_config(config: Config, settings: dict[str, Any], output: Path) -> Any:
    defaults = common_arguments(config, output) | {
        "max_steps": config.trainer.max_steps,
        "num_generations": config.allocator.even_group_size,
        "max_completion_length": config.rollout.max_new_tokens,
        "gradient_accumulation_steps": config.trainer.batch_rollouts
        // settings["per_device_train_batch_size"],
        "max_tool_calling_iterations": config.environment.max_turns - 1,
        "epsilon": config.loss.clip_low,
        "epsilon_high": config.loss.clip_high,
    }
    return GRPOConfig(**defaults | settings)


def main() -> None:
    run, settings, output = Path(sys.argv[1]), json.loads(sys.argv[2]), Path(sys.argv[3])
    config, stopwatch = load_config(run / files.CONFIG), Stopwatch(RunFolder(output))
    ProfilingContext._log_metrics = lambda span, seconds: stopwatch.add_span(span.name, seconds)
    with Grader(config.reward) as grader:

        def reward(completions: Any, completion_ids: Any, gold: list[str], **_: Any) -> list[float]:
            count = len(completion_ids)
            stopwatch.row.add(batch_rollouts=count, response_tokens_mean=stopwatch.row.pop("sampled") / count)
            pairs = zip(gold, completions, strict=True)
            verdicts = [grader.submit(Submission(answer, chat[-1]["content"])) for answer, chat in pairs]
            return [verdict.result().reward for verdict in verdicts]

        source = open_model(config.model)
        tools = [import_object(str(tool), "environment.tools") for tool in config.environment.tools]
        model = {"model": source.path, "processing_class": source.tokenizer if tools else None}
        trainer = GRPOTrainer(
            **with_a_frozen_tower(config, source) if source.seen_by else model,
            reward_funcs=reward,
            args=trl_config(config, settings, output),
            train_dataset=prompts_in_order(run),
            callbacks=[stopwatch],
            tools=tools or None,
        )
        generate = trainer._generate_single_turn

        def counted(*arguments: Any, **named: Any) -> Any:
            """TRL's completions hold the tools' results too."""
            turn = generate(*arguments, **named)
            stopwatch.row.add(sampled=sum(map(len, turn[0])))
            return turn

        trainer._generate_single_turn = counted
        # TRL adds the chat template's end of turn, which would cut the long case short.
        trainer.eos_token_ids[:] = trainer.model.generation_config.eos_token_id = source.stop_ids
        trainer.generation_config.eos_token_id = source.stop_ids
        trainer.train()


if __name__ == "__main__":
    main()
