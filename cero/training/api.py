"""`cero.train` and `cero.evaluate`. Each turns its Python arguments into config keys and files."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cero.config import Config
from cero.config.loading import as_overrides, build_config, given_values
from cero.distributed.launch import EXIT_STOPPED, prepare_environment
from cero.distributed.variables import own_environment
from cero.errors import UserError
from cero.runs.folder import FINAL
from cero.training.arguments import UNSAVED, Reward, read_arguments
from cero.training.handed_over import Data, saved_model, saved_tokenizer
from cero.training.signals import Stopped, StopRequest

if TYPE_CHECKING:
    from cero.evaluation.scores import Scores

Tasks = Mapping[str, Mapping[str, Any]]
Overrides = Mapping[str, Any] | Sequence[str]


@dataclass(frozen=True)
class TrainResult:
    summary: dict[str, Any]  # as in summary.json
    model_path: Path
    output_dir: Path


def train(
    config: str | Path | Config | Mapping[str, Any],
    *,
    data: Data | None = None,
    eval_data: Data | None = None,
    sft_data: Data | None = None,
    reward: Reward | Sequence[Reward] | None = None,
    overrides: Overrides | None = None,
    on_step: Callable[..., object] | None = None,
    model: Any = None,
    tokenizer: Any = None,
    tools: Sequence[Any] | None = None,
    environment: Any = None,
    agent: Any = None,
    tasks: Tasks | None = None,
    dry_run: bool = False,
) -> TrainResult:
    """Trains, or resumes, on this process's device. Under torchrun, every rank calls it.

    `data` is a path, a hub id, a `datasets.Dataset` or a list of dicts. `reward` is a function, a `module:name`,
    or a list of those. `on_step` gets each step's metrics, on rank 0. If it also has a parameter `evaluation`, it is
    called after each evaluation too, with the scores there. `model` and `tokenizer` are objects, or where to find them.
    `tools`, `environment` and `agent` are as the keys `environment.tools`, `environment.factory` and
    `environment.agent` take them, or the functions and the class themselves.
    `tasks` maps names to dicts of those same arguments, each with a `weight` or none.
    `sft_data` takes the forms of `data`. A `dry_run` only checks the run and prints its estimate.
    """
    given = read_arguments(
        tasks,
        data=data,
        eval_data=eval_data,
        sft_data=sft_data,
        reward=reward,
        tools=tools,
        environment=environment,
        agent=agent,
    )
    values = given_values(config)
    keys = [*given.overrides, *as_overrides(overrides or {})]
    # A config with a mistake is refused before anything is written.
    unsaved = as_overrides({} if model is None else {"model.path": UNSAVED})
    draft = build_config(values, [*keys, *given.sources(None), *unsaved])
    folder = Path(draft.output_dir).expanduser()
    saved = [
        *given.sources(folder, draft.data.max_image_pixels),
        *_model_keys(model, tokenizer, draft, folder),
    ]
    settings = build_config(values, [*keys, *saved])
    if dry_run:
        with _as_a_rank():
            from cero.training.preflight.dry_run import print_dry_run

            print_dry_run(settings, rewards=given.functions, objects=given.objects)
        return TrainResult({}, folder / FINAL, folder)
    with _as_a_rank(), StopRequest() as stop:
        from cero.distributed.world import join_world
        from cero.training import start

        world = join_world(settings.trainer.timeout_minutes)
        try:
            summary = start.train(
                settings,
                world,
                stop,
                stop.is_older_than,
                rewards=given.functions,
                on_step=on_step,
                objects=given.objects,
            )
        except Stopped:
            raise (KeyboardInterrupt() if stop.interrupted else SystemExit(EXIT_STOPPED)) from None
    return TrainResult(summary, folder / FINAL, folder)


def evaluate(
    model: str | Path | TrainResult,
    *,
    data: Data | None = None,
    reward: Reward | Sequence[Reward] | None = None,
    config: str | Path | None = None,
    overrides: Overrides | None = None,
    step: int | str | None = None,
    tools: Sequence[Any] | None = None,
    environment: Any = None,
    agent: Any = None,
    tasks: Tasks | None = None,
) -> "Scores":
    """avg@k and pass@k of a run, a checkpoint or a model, as `cero eval --json` prints them.

    `tasks` is as `cero.train` takes it, so each is evaluated on its `eval_data`.
    """
    with _as_a_rank():
        from cero.distributed.world import join_world
        from cero.runs.saved_runs import evaluation_job
        from cero.training.standalone_evaluation import evaluate_model

        given = read_arguments(
            tasks, eval_data=data, reward=reward, tools=tools, environment=environment, agent=agent
        )
        path = model.output_dir if isinstance(model, TrainResult) else model
        job = evaluation_job(str(path), step, config, [*given.overrides, *as_overrides(overrides or {})])
        settings = build_config(
            job.config.given(), given.sources(job.parent, job.config.data.max_image_pixels, only="eval_data")
        )
        world = join_world(settings.trainer.timeout_minutes)
        return evaluate_model(
            settings,
            world,
            job.parent,
            weights=job.weights,
            rewards=given.functions,
            objects=given.objects,
            steps=job.steps,
            rules=job.rules,
        )


def _model_keys(model: Any, tokenizer: Any, config: Config, folder: Path) -> list[str]:
    """The overrides for a model and a tokenizer, which are saved under `folder` if they are objects."""
    keys = {}
    if model is not None:
        keys["model.path"] = saved_model(model, folder)
        if tokenizer is None and not config.model.tokenizer and not isinstance(model, str | os.PathLike):
            tokenizer = model.name_or_path
            if not tokenizer:
                raise UserError("model was not loaded from a folder or the hub. Pass its tokenizer too.")
    if tokenizer is not None:
        keys["model.tokenizer"] = saved_tokenizer(tokenizer, folder)
    return as_overrides(keys)


@contextmanager
def _as_a_rank() -> Iterator[None]:
    with own_environment():
        prepare_environment()
        yield
