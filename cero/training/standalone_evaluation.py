"""Evaluating a model outside training, on the engine that training uses."""

import logging
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from cero.config import Config
from cero.console import divert_output, open_screen
from cero.data.rules import NEW_RUN, ReadingRules
from cero.distributed.world import World
from cero.errors import UserError
from cero.evaluation.scores import Scores
from cero.models.source import ModelSource, open_model
from cero.runs.folder import LOGS, RunFolder, json_lines
from cero.task import open_tasks
from cero.training.evaluation import evaluate
from cero.training.images import open_images
from cero.training.setup import set_up, start_collector, with_images_settled


def evaluate_model(
    config: Config,
    world: World,
    parent: Path,
    *,
    weights: Callable[[ModelSource], Mapping[str, Any]] | None = None,
    rewards: Mapping[str, Callable[..., Any]] | None = None,
    objects: Mapping[str, Any] | None = None,
    steps: tuple[int, int] = (0, 0),
    rules: ReadingRules = NEW_RUN,
) -> Scores:
    """Saves the scores and samples in a new folder under `parent`, so that no earlier result is lost.

    `steps` are the step of a run's weights and the steps that the run expected, for rewards that ask.
    """
    with ExitStack() as stack:
        stack.enter_context(open_screen(world.is_main))
        source = open_model(config.model)
        stack.enter_context(open_images(config, source, parent))
        tasks = stack.enter_context(open_tasks(config, source, rewards, objects, eval_only=True))
        config = config if config.tasks else tasks[""].config
        setup = set_up(config, source, tasks, world, eval_only=True, rules=rules) if tasks else None
        if not (setup and setup.data.evals):
            raise UserError(
                "no task has a set to be evaluated on. Set tasks.NAME.eval.sets, or in Python `eval_data`."
            )
        setup = with_images_settled(setup, world, world.size, training=False)
        folder = RunFolder(world.on_main(lambda: _new_folder(parent)))
        with divert_output(folder / LOGS / f"rank{world.rank}.log"):
            collector = replace(start_collector(setup, world), max_steps=steps[1])
            try:
                named = weights(setup.source) if weights else setup.source.load().state_dict()
                collector.engine.wake((name, weight.to(world.device)) for name, weight in named.items())
                del named
                scores, rows = evaluate(collector, setup.data.evals, config, steps[0])
            finally:
                collector.engine.close()
        if world.is_main:
            settings = config.model_dump(
                mode="json", include={"seed", "model", "eval", "reward", "environment", "tasks"}
            )
            folder.write_json("scores.json", {**scores, "config": settings})
            folder.write("samples.jsonl", json_lines(rows))
            logging.getLogger("cero").info("Scores and samples are in %s.", folder.path)
    return scores


def _new_folder(parent: Path) -> Path:
    folder = parent / f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}"
    try:
        folder.mkdir(parents=True)
    except OSError as error:
        raise UserError(f"cannot write in {parent}: {error.strerror}. Choose another --output.") from error
    return folder
