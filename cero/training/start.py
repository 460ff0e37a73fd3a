"""Starting or resuming a run: check everything, then load the engines, then train."""

import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from cero.config import Config
from cero.config.yaml_text import dump_yaml
from cero.console import divert_output, open_screen
from cero.data.problems import counted
from cero.distributed.world import World
from cero.errors import AbandonedError, BrokenEnvironmentError, RewardError
from cero.evaluation.progress import describe_progress
from cero.learner.grpo import Learner
from cero.models.source import open_model
from cero.rollout.no_engine import NoEngine
from cero.runs import folder as files
from cero.runs.all_dashboards import AllDashboards
from cero.runs.base_model import require_same_base
from cero.runs.checkpoints import Checkpoints
from cero.runs.copies import location_of, may_be_a_copy, new_run_id
from cero.runs.folder import CHECKPOINTED, LOCATION, RunFolder
from cero.runs.identity import lock_folder
from cero.runs.identity_file import saved_identity
from cero.runs.retention import PINNED, pinned_checkpoints
from cero.runs.state import RunState
from cero.runs.tracking import Tracker
from cero.task import configs_of, open_tasks
from cero.training.features import supply_features
from cero.training.images import open_images
from cero.training.loop import run_epochs
from cero.training.preflight.capacity import describe_passes, require_disk, require_memory
from cero.training.preflight.stages import TEACHER, require_same_models, teacher_if_needed
from cero.training.preflight.user_code import introduce_tasks
from cero.training.preparation import as_begun, prepare
from cero.training.setup import start_collector
from cero.training.sft import run_sft
from cero.training.teacher_trial import compare_with_the_student
from cero.training.trainer import Trainer

logger = logging.getLogger("cero")


def train(
    config: Config,
    world: World,
    stop_requested: Callable[[], bool] = lambda: False,
    stop_is_older_than: Callable[[float], bool] = lambda _seconds: False,
    *,
    rewards: Mapping[str, Callable[..., Any]] | None = None,
    on_step: Callable[..., object] | None = None,
    objects: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Returns the run's summary, on every rank. `rewards` and `objects` are as `open_tasks` takes them."""
    folder = RunFolder.of(config.output_dir)
    with ExitStack() as stack:
        screen = stack.enter_context(open_screen(world.is_main))
        world.on_main(lambda: stack.enter_context(lock_folder(folder)))
        aloud = stack.enter_context(divert_output(folder / files.LOGS / f"rank{world.rank}.log"))
        before = world.on_main(lambda: saved_identity(folder))
        config = as_begun(config, before)
        source = open_model(config.model)
        stack.enter_context(open_images(config, source, folder.path))
        tasks = stack.enter_context(open_tasks(config, source, rewards, objects))

        prepared = prepare(config, source, tasks, world, before)
        setup, identity, prompts = prepared.setup, prepared.identity, prepared.setup.data.train
        config = setup.config
        if prepared.finished:
            logger.info(
                "The run in %s is already finished. Raise %s to extend it, or set another output_dir.",
                folder.path,
                "trainer.max_steps" if config.is_sft_only else "allocator.epochs",
            )
            _announce(prepared.finished, folder)
            return prepared.finished
        identity |= world.on_main(lambda: introduce_tasks(tasks, before, objects))
        world.on_main(
            lambda: require_disk(config, setup.source, folder, prepared.allocator.budget, prepared.sft_steps)
        )
        state = RunState(config, configs_of(tasks), prepared.allocator, prompts)
        checkpoints = Checkpoints(folder / files.CHECKPOINTS, config.checkpoint.keep, world)
        checkpoint = checkpoints.newest_whole()
        world.on_main(lambda: require_same_base(checkpoint, config, setup.source))
        if checkpoint:
            state.load(checkpoint)
            logger.info("Resuming at %s from %s.", state.place, checkpoint)
        teacher = teacher_if_needed(config, state, setup.source, setup.context)
        world.on_main(lambda: require_same_models(config, state, teacher, folder))
        require_memory(config, setup.source, prepared.longest, world.size, world.device, teacher)
        tracker = None
        if world.is_main:
            prepared.store_inputs(folder)
            is_copy = before is not None and may_be_a_copy(folder, before)
            if is_copy:  # under the original's id it would write to the original's wandb and MLflow runs
                identity["id"] = new_run_id()
            identity[LOCATION] = location_of(folder)
            identity[CHECKPOINTED] = checkpoint is not None
            identity[PINNED] = pinned_checkpoints(folder, before, config)
            checkpoints.pin(identity[PINNED])
            folder.write_json(files.IDENTITY, identity)
            folder.write(files.CONFIG, dump_yaml(identity["config"]))
            boards = AllDashboards(config, folder.path, identity["id"], is_copy=is_copy)
            stack.push(lambda _kind, error, _trace: boards.close(failed=isinstance(error, Exception)))
            tracker = Tracker(
                config, tasks, prompts, setup.source, state, screen, boards, on_step and aloud()(on_step)
            )
            stack.callback(tracker.close)
        # The tracker may have found an evaluation of the checkpoint's weights, which all ranks must then skip.
        state.evaluated_step = world.on_main(lambda: state.evaluated_step)

        sampler = "" if setup.engine_name == NoEngine.name else f"{setup.engine_name} and "
        logger.info(
            f"Training {config.model.path} {_plan(config, state.allocator.budget)}, "
            f"{sampler}DeepSpeed on {world.size} × {world.device.type}. Logs: {folder / files.LOGS}"
        )
        logger.info("%s", describe_passes(setup.source))
        collector = start_collector(setup, world)  # first: vLLM sizes itself on a free GPU
        collector = replace(
            collector,
            max_steps=config.expected_steps(state.allocator.budget),
            must_abandon=partial(stop_is_older_than, config.trainer.stop_seconds),
        )
        stack.push(_unless_a_rank_failed(collector.engine.close, world))
        learner = Learner(config, setup.source, world)
        stack.push(_unless_a_rank_failed(learner.close, world))
        if checkpoint:
            learner.policy.load(checkpoint)
        trainer = Trainer(
            config, world, setup.data, state, collector, learner, checkpoints, tracker, stop_requested
        )
        stack.push(_unless_a_rank_failed(trainer.stages.close, world))
        stack.callback(checkpoints.wait)  # one that is written is not lost to a later error
        trainer.begin()
        try:
            if prepared.sft and state.in_sft:
                run_sft(trainer, prepared.sft)
            state.start_costs |= supply_features(state.allocator, learner, prompts, world, screen, collector)
            if teacher and TEACHER not in state.findings:
                state.findings[TEACHER] = compare_with_the_student(
                    config, setup, collector, teacher, trainer.sync_weights
                )
            trainer.stages.open(teacher, setup.source)
            run_epochs(trainer)
            trainer.finish(folder / files.FINAL)
            checkpoints.wait()
        except AbandonedError:
            trainer.stop()
        except RewardError as error:
            if state.step == 0 and not isinstance(error, BrokenEnvironmentError):
                raise
            trainer.save()
            checkpoints.wait()
            raise RewardError(
                f"{error}\nThe run is saved at step {state.step}. Run it again to go on."
            ) from error
        if tracker:
            tracker.close()
            _announce(tracker.summary(setup.engine_name), folder)
        return world.on_main(lambda: folder.read_json(files.SUMMARY))


def _unless_a_rank_failed(close: Callable[[], None], world: World) -> Callable[..., None]:
    """Closing may wait for the other ranks, which after an error may never come."""
    return lambda _kind, error, _trace: None if isinstance(error, Exception) and world.size > 1 else close()


def _plan(config: Config, budget: int) -> str:
    parts = ["by SFT"] if config.sft.data else []
    if not config.is_sft_only:
        led = (
            f", {config.teacher.share:.0%} of them distilling {config.teacher.path}"
            if config.teacher.path
            else ""
        )
        parts.append(f"on {budget:,} rollouts{led}, with the allocator `{config.allocator.name}`")
    return ", and then ".join(parts)


def _announce(summary: dict[str, Any], folder: RunFolder) -> None:
    if summary["unspent_reason"]:
        logger.warning("%s", summary["unspent_reason"])
    limited = " (trainer.max_steps; raise it to go on)" if summary["stopped_by"] == "max_steps" else ""
    ending = counted(summary.get("sft_steps", 0), "update")
    if summary["budget"]:
        spent = f"{summary['rollouts_used']:,} of {summary['budget']:,} rollouts"
        ending = f"{counted(summary['steps'], 'step')}{limited} and {spent}"
    logger.info("Finished after %s.", ending)
    for line in describe_progress(summary):
        logger.info("%s", line)
    logger.info("The model is in %s.", folder / files.FINAL)
