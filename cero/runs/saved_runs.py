"""Using what a run has saved: choosing a checkpoint, and exporting or evaluating it."""

import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from cero.config import Config
from cero.config.loading import build_config, load_config
from cero.data.rules import NEW_RUN, ReadingRules
from cero.distributed.world import World
from cero.errors import UserError
from cero.learner.saved import adapted_weights, saved_model
from cero.models.adapter_folder import is_adapter_folder, with_adapter_resolved
from cero.models.source import ModelSource, open_model
from cero.runs import folder as files
from cero.runs.base_model import require_same_base
from cero.runs.checkpoints import NAME, Checkpoints, list_checkpoints, step_of
from cero.runs.evaluations import best_step
from cero.runs.folder import RunFolder
from cero.runs.identity_file import read_identity
from cero.runs.migration.identity import with_begun_defaults
from cero.runs.model_card import write_card
from cero.runs.state import read_scalars

BENCHMARKS = ["aime24", "aime25", "aime26", "amc23"]
REASONING_TOKENS = 32_768  # at which reasoning models' published scores are measured


def find_checkpoint(path: Path, step: int | str | None) -> tuple[Path, Config]:
    """In a run folder the newest, the `best` or that of a step. `path` may also be the checkpoint itself."""
    is_checkpoint = NAME.fullmatch(path.resolve().name) is not None and path.is_dir()
    folder = RunFolder(path.resolve().parents[1] if is_checkpoint else path)
    identity = read_identity(folder)
    if identity is None:
        raise UserError(
            f"{path} is neither a run folder nor a checkpoint inside one. Give a run's output_dir."
        )
    config = build_config(identity["config"], [f"model.dtype={identity['facts']['dtype']}"])
    kept = [path] if is_checkpoint else list_checkpoints(folder / files.CHECKPOINTS)
    if step == "best":
        step = best_step(folder, config.checkpoint.keep_best or "average")
        if step is None:
            raise UserError(
                f"the run in {folder.path} has no evaluation, so no step is the best. Name a step."
            )
    matching = [
        checkpoint for checkpoint in kept if step is None or str(step_of(checkpoint.resolve())) == str(step)
    ]
    if not matching:
        steps = ", ".join(str(step_of(checkpoint.resolve())) for checkpoint in kept)
        wanted = "yet" if step is None else f"of step {step}"
        raise UserError(
            f"{path} has no checkpoint {wanted}. "
            + (f"Choose from: {steps}." if steps else "Let it train first.")
        )
    checkpoint, config = matching[-1], with_begun_defaults(config, identity)
    with _unless_pruned(checkpoint):
        if damage := Checkpoints(folder / files.CHECKPOINTS, 1, World.alone()).damage(checkpoint):
            raise UserError(f"the checkpoint {checkpoint} is damaged: {damage}. Choose another step.")
        if config.lora.rank or config.model.images:
            require_same_base(checkpoint, config, open_model(config.model))
    return checkpoint, config


@contextmanager
def _unless_pruned(checkpoint: Path) -> Iterator[None]:
    """A run that is still training may remove it at any time, which each reader reports in its own way."""
    try:
        yield
    except Exception as error:
        if checkpoint.exists():
            raise
        raise UserError(
            f"the run pruned {checkpoint} while it was being read. Try again, or raise the run's checkpoint.keep."
        ) from error


def export(path: Path, step: int | str | None, output: Path) -> Path:
    """Returns the checkpoint that was written to `output`, which appears whole or not at all."""
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise UserError(f"{output} exists and is not an empty folder. Choose another, or remove it.")
    checkpoint, config = find_checkpoint(path, step)
    run, rollouts = RunFolder(checkpoint.resolve().parents[1]), int(checkpoint.resolve().name.split("-")[3])
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".export-", dir=output.parent))
    except OSError as error:
        raise UserError(
            f"cannot write in {output.parent}: {error.strerror}. Choose another folder."
        ) from error
    try:
        source = open_model(config.model)
        with _unless_pruned(checkpoint):
            state, saved = read_scalars(checkpoint), saved_model(checkpoint, config, source)
        source.save(*saved, scratch / "model")
        write_card(run, state, rollouts, scratch / "model")
        (scratch / "model").replace(output)
    finally:
        shutil.rmtree(scratch)
    return checkpoint


@dataclass(frozen=True)
class EvaluationJob:
    config: Config
    parent: Path  # of the folder for its results
    weights: Callable[[ModelSource], Mapping[str, Any]] | None  # None for those at `model.path`
    steps: tuple[int, int] = (0, 0)  # as `evaluate_model` takes them
    rules: ReadingRules = NEW_RUN  # by which the run reads its sets


def _weights_of(checkpoint: Path, config: Config, source: ModelSource) -> Mapping[str, Any]:
    with _unless_pruned(checkpoint):
        return saved_model(checkpoint, config, source)[1]


def _length_for_reasoning(config: Config, given: Collection[str]) -> list[str]:
    """Overrides for a model that no run has given a length. `given` are the user's keys of `rollout`."""
    context = open_model(config.model).context
    tokens = min(REASONING_TOKENS, context - min(config.data.max_prompt_tokens, context // 2))
    overrides = [f"eval.max_new_tokens={tokens}"]
    if "cpu_kv_cache_gib" not in given:  # it must hold one such response, and takes only what is used
        overrides.append(f"rollout.cpu_kv_cache_gib={psutil.virtual_memory().total / 3 / 2**30:.1f}")
    return overrides


def _with_inputs_moved(config: Config, began_in: Path, run: Path) -> Config:
    """What Python handed to a run lies in its folder, which may be elsewhere by now."""
    old, new = (f"{folder / files.INPUTS}/" for folder in (began_in, run))

    def moved(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: moved(each) for key, each in value.items()}
        if isinstance(value, list):
            return list(map(moved, value))
        return (
            re.sub(f"(^|=){re.escape(old)}", lambda found: found[1] + new, value)
            if isinstance(value, str)
            else value
        )

    return config if old == new else build_config(moved(config.given()))


def evaluation_job(
    model: str, step: int | str | None, file: str | Path | None, overrides: Sequence[str]
) -> EvaluationJob:
    """`model` is a run folder, a checkpoint, a model folder or a hub id. A run brings its own config."""
    path = Path(model).expanduser()
    run = path if (path / files.IDENTITY).is_file() else None
    weights: Callable[[ModelSource], Mapping[str, Any]] | None = None
    at_step = 0
    # A run that has gone on since its `final/` was written has no summary.
    has_gone_on = not (path / files.SUMMARY).exists() and list_checkpoints(path / files.CHECKPOINTS)
    if (
        step is not None
        or NAME.fullmatch(path.name)
        or (run and (has_gone_on or not (run / files.FINAL).is_dir()))
    ):
        checkpoint, trained = find_checkpoint(path, step)
        run, model = run or checkpoint.resolve().parents[1], trained.model.path
        weights, at_step = partial(_weights_of, checkpoint, trained), step_of(checkpoint.resolve())
    elif run:
        model = str(run / files.FINAL)
        at_step = (RunFolder(run).read_json(files.SUMMARY) or {}).get("steps", 0)
    overrides = [f"model.path={model}", *overrides]
    file = file or (run and run / files.CONFIG)
    config = load_config(file, overrides) if file else build_config({"output_dir": "runs"}, overrides)
    identity = read_identity(RunFolder(run)) if run else None
    config = with_begun_defaults(config, identity)
    if run and identity:
        config = _with_inputs_moved(config, Path(identity["config"]["output_dir"]).expanduser(), run)
    given = config.rollout.model_fields_set
    has_no_length = not (file or config.eval.max_new_tokens or "max_new_tokens" in given)
    if is_adapter_folder(model):
        config = with_adapter_resolved(config)
        weights = partial(adapted_weights, config)
    if not (config.eval.sets or config.tasks):
        config = build_config(config.given(), [f"eval.sets={','.join(BENCHMARKS)}"])
    if has_no_length:
        config = build_config(config.given(), _length_for_reasoning(config, given))
    if run is None or identity is None:
        return EvaluationJob(config, Path("runs/evaluations"), weights)
    expected = build_config(identity["config"]).expected_steps(identity["facts"]["budget"])
    return EvaluationJob(
        config,
        run / "evaluations",
        weights,
        (at_step, expected),
        ReadingRules(identity.get(files.LENIENT, False)),
    )
