"""`cero.train` and `cero.evaluate`. Each turns its Python arguments into config keys and files."""

import hashlib
import json
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
from cero.runtime.run_folder import FINAL, INPUTS
from cero.training.signals import Stopped, StopRequest

if TYPE_CHECKING:
    from cero.evaluation.scores import Scores

Data = str | os.PathLike[str] | Iterable[Any]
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
    on_step: Callable[[dict[str, Any]], object] | None = None,
) -> TrainResult:
    """Trains, or resumes, on this process's device. Under torchrun, every rank calls it.

    `data` is a path, a hub id, a `datasets.Dataset` or a list of dicts. `reward` is a function, a `module:name`,
    or a list of those. `on_step` gets each step's metrics, on rank 0.
    """
    reward_keys, functions = _reward_keys(reward)
    keys = [*reward_keys, *as_overrides(overrides or {})]
    if isinstance(config, str | Path):
        settings = load_config(config, keys)
    else:
        settings = build_config(config.model_dump() if isinstance(config, Config) else dict(config), keys)
    folder = Path(settings.output_dir).expanduser()
    sources: dict[str, Any] = {} if data is None else {"data.train": _source(data, folder)}
    if eval_data is not None:
        sources["eval.sets"] = _held_out(eval_data, folder)
    settings = build_config(settings.model_dump(), as_overrides(sources))
    with _as_a_rank(), StopRequest() as stop:
        from cero.runtime.world import join_world
        from cero.training import start

        world = join_world(settings.trainer.timeout_minutes)
        try:
            summary = start.train(settings, world, stop, rewards=functions, on_step=on_step)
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
) -> "Scores":
    """avg@k and pass@k of a run, a checkpoint or a model, as `cero eval --json` prints them."""
    with _as_a_rank():
        from cero.evaluation.standalone import evaluate_model
        from cero.runs.saved_runs import evaluation_job
        from cero.runtime.world import join_world

        reward_keys, functions = _reward_keys(reward)
        path = model.output_dir if isinstance(model, TrainResult) else model
        job = evaluation_job(str(path), step, config, [*reward_keys, *as_overrides(overrides or {})])
        sets = {} if data is None else {"eval.sets": _held_out(data, job.parent)}
        settings = build_config(job.config.model_dump(), as_overrides(sets))
        world = join_world(settings.trainer.timeout_minutes)
        return evaluate_model(settings, world, job.parent, weights=job.weights, rewards=functions)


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
            name = getattr(getattr(function, "func", function), "__name__", type(function).__name__).strip(
                "<>"
            )
            path = FROM_PYTHON + name + (f"_{len(terms) + 1}" if FROM_PYTHON + name in functions else "")
            term["function"], functions[path] = path, function
        elif not isinstance(function, str):
            raise UserError(f"reward has {each!r:.60}. Give a function, a 'module:name', or a list of those.")
        terms.append(term)
    if not terms:
        raise UserError("reward is an empty list. Give a function, or leave it out for the math reward.")
    return as_overrides({"reward.function": None, "reward.functions": terms}), functions


def _held_out(data: Data, folder: Path) -> list[str]:
    source = _source(data, folder)
    if isinstance(source, list):
        return source
    return [source if isinstance(data, str | os.PathLike) else f"held_out={source}"]


def _source(data: Data, folder: Path) -> str | list[str]:
    """Rows are saved under a name that their content decides, so the run's config is whole and resume can check it."""
    if isinstance(data, str | os.PathLike):
        return os.fspath(data)
    if isinstance(data, Mapping) or not isinstance(data, Iterable):
        raise UserError(f"data is a {type(data).__name__}. Give one split of it, a list of dicts or a path.")
    rows = data.to_dict("records") if hasattr(data, "iloc") else list(data)  # type: ignore[union-attr]
    if rows and all(isinstance(row, str | os.PathLike) for row in rows):
        return [os.fspath(row) for row in rows]
    if not rows or not all(isinstance(row, Mapping) for row in rows):
        raise UserError('data must have rows, each a dict such as {"prompt": "..."}.')
    lines = [json.dumps(dict(row), default=_plain) for row in rows]
    # Alone on its line, one row could pass for a JSON document that holds rows.
    content = ("\n".join(lines) if len(lines) > 1 else f"[{lines[0]}]").encode() + b"\n"
    path = folder / INPUTS / f"{hashlib.sha256(content).hexdigest()[:16]}.jsonl"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        (partial := path.with_suffix(f".{uuid.uuid4().hex}")).write_bytes(
            content
        )  # every rank writes its own
        partial.replace(path)
    except OSError as error:
        raise UserError(
            f"cannot write in {path.parent}: {error.strerror}. Set another output_dir."
        ) from error
    return str(path)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    raise UserError(
        f"data holds a {type(value).__name__}. Rows may hold text, numbers, lists, dicts and None."
    )
