"""Starting or resuming a run: check everything, then load the engines, then train."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from cero.allocation import Allocator, create_allocator
from cero.collection.inputs import Inputs, read_inputs, start_collector
from cero.config import Config
from cero.config.yaml_text import dump_yaml
from cero.errors import UserError
from cero.learner.grpo import Learner
from cero.records import Prompt
from cero.reward import Grader
from cero.runtime import run_folder as files
from cero.runtime.console import divert_output, open_screen
from cero.runtime.run_folder import RunFolder
from cero.runtime.world import World
from cero.training.checkpoints import Checkpoints, list_checkpoints
from cero.training.features import supply_features
from cero.training.identity import describe_run, lock_folder, reconcile
from cero.training.loop import run_epochs
from cero.training.state import RunState
from cero.training.tracking import Tracker
from cero.training.trainer import Trainer
from cero.training.wandb_log import WandbLog

logger = logging.getLogger("cero")


def train(config: Config, world: World, stop_requested: Callable[[], bool] = lambda: False) -> None:
    folder = RunFolder(Path(config.output_dir).expanduser())
    with ExitStack() as stack:
        screen = stack.enter_context(open_screen(world.is_main))
        world.on_main(lambda: stack.enter_context(lock_folder(folder)))
        stack.enter_context(divert_output(folder / files.LOGS / f"rank{world.rank}.log"))
        grader = stack.enter_context(Grader(config.reward))

        inputs = read_inputs(config, world, grader)
        state, identity = _identify(config, inputs, world, folder)
        if world.on_main(lambda: _already_finished(config, folder)):
            return
        checkpoints = Checkpoints(folder / files.CHECKPOINTS, config.checkpoint.keep, world)
        checkpoint = checkpoints.newest_whole()
        if checkpoint:
            state.load(checkpoint)
            logger.info("Resuming at step %d from %s.", state.step, checkpoint)
        tracker = None
        if world.is_main:
            folder.write_json(files.IDENTITY, identity)
            folder.write(files.CONFIG, dump_yaml(identity["config"]))
            wandb = WandbLog(config, folder.path, identity["id"])
            stack.push(lambda _kind, error, _trace: wandb.close(failed=isinstance(error, Exception)))
            tracker = Tracker(folder, state, inputs.data.train, inputs.source, screen, wandb)
            stack.callback(tracker.close)

        logger.info(
            f"Training {config.model.path} with {config.allocator.name}: {state.allocator.budget:,} rollouts, "
            f"{inputs.engine_name} and DeepSpeed on {world.size} × {world.device.type}. Logs: {folder / files.LOGS}"
        )
        collector = start_collector(config, inputs, world, grader)  # first: vLLM sizes itself on a free GPU
        learner = Learner(config, inputs.source, world)
        if checkpoint:
            learner.policy.load(checkpoint)
        state.start_costs |= supply_features(state.allocator, learner, inputs.data.train, world, screen)
        trainer = Trainer(
            config, world, inputs.data, state, collector, learner, checkpoints, tracker, stop_requested
        )
        trainer.sync_weights()
        run_epochs(trainer)
        trainer.finish(folder / files.FINAL)
        if tracker:
            tracker.close()
            _announce(tracker.summary(inputs.engine_name), folder)
        world.gather(None)


def new_allocator(config: Config, prompts: Sequence[Prompt], *, warm: bool = True) -> Allocator:
    rates = (
        [prompt.problem.pass_rate for prompt in prompts] if warm and config.data.pass_rate_column else None
    )
    return create_allocator(
        config.allocator if warm else config.allocator.model_copy(update={"warm_start": None}),
        [prompt.problem.id for prompt in prompts],
        seed=config.seed,
        batch_rollouts=config.trainer.batch_rollouts,
        pass_rates=rates,
    )


def _identify(
    config: Config, inputs: Inputs, world: World, folder: RunFolder
) -> tuple[RunState, dict[str, Any]]:
    prompts, dtype = inputs.data.train, str(inputs.source.dtype).removeprefix("torch.")
    # A checkpoint holds what the warm start gave, and its source may be gone by now.
    resuming = world.on_main(lambda: bool(list_checkpoints(folder / files.CHECKPOINTS)))
    allocator = new_allocator(config, prompts, warm=not resuming)
    identity = world.on_main(
        lambda: reconcile(folder, describe_run(config, prompts, allocator.budget, world.size, dtype))
    )
    return RunState(allocator, len(prompts), config.trainer.batch_rollouts), identity


def _already_finished(config: Config, folder: RunFolder) -> bool:
    summary = folder.read_json(files.SUMMARY)
    if summary is None:
        return False
    limit = config.trainer.max_steps
    if summary["stopped_by"] == "max_steps" and (limit is None or limit > summary["steps"]):
        if not list_checkpoints(folder / files.CHECKPOINTS):
            raise UserError(f"{folder.path} has no checkpoint to go on from. Set another output_dir.")
        return False
    logger.info("The run in %s is already finished. To train anew, set another output_dir.", folder.path)
    _announce(summary, folder)
    return True


def _announce(summary: dict[str, Any], folder: RunFolder) -> None:
    if summary["unspent_reason"]:
        logger.warning("%s", summary["unspent_reason"])
    limited = " (trainer.max_steps; raise it to go on)" if summary["stopped_by"] == "max_steps" else ""
    logger.info(
        "Finished after {steps} steps{} and {rollouts_used:,} of {budget:,} rollouts.".format(
            limited, **summary
        )
    )
    if None not in (summary["accuracy_before"], summary["accuracy_after"]):
        logger.info(
            "Held-out accuracy: {accuracy_before:.1%} before, {accuracy_after:.1%} after.".format(**summary)
        )
    logger.info("The model is in %s.", folder / files.FINAL)
