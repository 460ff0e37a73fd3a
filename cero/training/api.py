"""`cero.train` and `cero.evaluate`. Each turns its Python arguments into config keys and files."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cero.config import Config
from cero.config.loading import as_overrides, build_config, load_config
from cero.config.reward import FROM_PYTHON
from cero.errors import UserError
from cero.runtime.environment import own_environment
from cero.runtime.launch import EXIT_STOPPED, prepare_environment
from cero.runtime.run_folder import FINAL
from cero.training.handed_over import Data as Data
from cero.training.handed_over import name_of, named_environment, saved_model, saved_rows, saved_tokenizer
from cero.training.signals import Stopped, StopRequest

if TYPE_CHECKING:
    from cero.evaluation.scores import Scores

Reward = str | Callable[..., Any] | Mapping[str, Any]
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
    reward: Reward | Sequence[Reward] | None = None,
    overrides: Overrides | None = None,
    on_step: Callable[..., object] | None = None,
    model: Any = None,
    tokenizer: Any = None,
    tools: Sequence[Any] | None = None,
    environment: Any = None,
    agent: Any = None,
) -> TrainResult:
    """Trains, or resumes, on this process's device. Under torchrun, every rank calls it.

    `data` is a path, a hub id, a `datasets.Dataset` or a list of dicts. `reward` is a function, a `module:name`,
    or a list of those. `on_step` gets each step's metrics, on rank 0. If it also has a parameter `evaluation`, it is
    called after each evaluation too, with the scores there. `model` and `tokenizer` are objects, or where to find them.
    `tools`, `environment` and `agent` are as the keys `environment.tools`, `environment.factory` and
    `environment.agent` take them, or the functions and the class themselves.
    """
    reward_keys, functions = _reward_keys(reward)
    environment_keys, objects = named_environment(tools, environment, agent)
    keys = [
        *reward_keys,
        *environment_keys,
        *as_overrides(overrides or {}),
        *([] if model is None else ["model.path=to be saved"]),
    ]
    if isinstance(config, str | Path):
        settings = load_config(config, keys)
    else:
        settings = build_config(config.model_dump() if isinstance(config, Config) else dict(config), keys)
    folder = Path(settings.output_dir).expanduser()
    sources: dict[str, Any] = {} if data is None else {"data.train": saved_rows(data, folder)}
    if model is not None:
        sources["model.path"] = saved_model(model, folder)
        if tokenizer is None and not settings.model.tokenizer and not isinstance(model, str | os.PathLike):
            tokenizer = model.name_or_path
            if not tokenizer:
                raise UserError("model was not loaded from a folder or the hub. Pass its tokenizer too.")
    if tokenizer is not None:
        sources["model.tokenizer"] = saved_tokenizer(tokenizer, folder)
    if eval_data is not None:
        sources["eval.sets"] = _held_out(eval_data, folder)
    settings = build_config(settings.model_dump(), as_overrides(sources))
    with _as_a_rank(), StopRequest() as stop:
        from cero.runtime.world import join_world
        from cero.training import start

        world = join_world(settings.trainer.timeout_minutes)
        try:
            summary = start.train(settings, world, stop, rewards=functions, on_step=on_step, objects=objects)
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
) -> "Scores":
    """avg@k and pass@k of a run, a checkpoint or a model, as `cero eval --json` prints them."""
    with _as_a_rank():
        from cero.evaluation.standalone import evaluate_model
        from cero.runs.saved_runs import evaluation_job
        from cero.runtime.world import join_world

        reward_keys, functions = _reward_keys(reward)
        path = model.output_dir if isinstance(model, TrainResult) else model
        environment_keys, objects = named_environment(tools, environment, agent)
        job = evaluation_job(
            str(path), step, config, [*reward_keys, *environment_keys, *as_overrides(overrides or {})]
        )
        sets = {} if data is None else {"eval.sets": _held_out(data, job.parent)}
        settings = build_config(job.config.model_dump(), as_overrides(sets))
        world = join_world(settings.trainer.timeout_minutes)
        return evaluate_model(
            settings,
            world,
            job.parent,
            weights=job.weights,
            rewards=functions,
            objects=objects,
            steps=job.steps,
        )


@contextmanager
def _as_a_rank() -> Iterator[None]:
    with own_environment():
        prepare_environment()
        yield


def _reward_keys(reward: Reward | Sequence[Reward] | None) -> tuple[list[str], dict[str, Callable[..., Any]]]:
    """The overrides that name the rewards, and those that are objects by the names that they got."""
    if reward is None:
        return [], {}
    terms: list[dict[str, Any]] = []
    functions: dict[str, Callable[..., Any]] = {}
    for each in reward if isinstance(reward, list | tuple) else [reward]:
        term = dict(each) if isinstance(each, Mapping) else {"function": each}
        function = term.get("function")
        if callable(function):
            name = name_of(function)
            path = FROM_PYTHON + name + (f"_{len(terms) + 1}" if FROM_PYTHON + name in functions else "")
            term["function"], functions[path] = path, function
        elif not isinstance(function, str):
            raise UserError(f"reward has {each!r:.60}. Give a function, a 'module:name', or a list of those.")
        terms.append(term)
    if not terms:
        raise UserError("reward is an empty list. Give a function, or leave it out for the math reward.")
    return as_overrides({"reward.function": None, "reward.functions": terms}), functions


def _held_out(data: Data, folder: Path) -> list[str]:
    source = saved_rows(data, folder)
    if isinstance(source, list):
        return source
    return [source if isinstance(data, str | os.PathLike) else f"held_out={source}"]
