"""An earlier run.json, and the defaults under which its run began."""

import logging
from collections.abc import Mapping
from typing import Any

import pyarrow.parquet as pq

from cero.config import Config
from cero.config.environment import AGENT_DEFAULTS, EnvironmentConfig
from cero.config.loading import build_config
from cero.config.section import merged
from cero.credentials.masks import MASK, PRINTS, masked, value_prints
from cero.errors import UserError
from cero.models.names import LOCAL_TINY, ON_THE_HUB, PACKED, TINY, cache_folder
from cero.runs import folder as files
from cero.runs.checkpoints import list_checkpoints
from cero.runs.folder import CHECKPOINTED, FORMAT_VERSION, LENIENT, LOCATION, MIGRATED, RunFolder

MOVED = {
    f"cero.models.{task}": f"cero.builtin_tasks.{task}" for task in ("coins", "countdown", "guess", "maze")
}
CODE_PRINTS = ("reward_code", "environment_code", "task_code")
LOGGED_SAVES = (b"Stopped by a signal, and saved at ", b"Resuming at ")
logger = logging.getLogger("cero")


def todays_identity(saved: dict[str, Any], folder: RunFolder) -> dict[str, Any]:
    """Its `format` stays until the run goes on. What only this package needs from then on is under MIGRATED."""
    if saved["format"] == FORMAT_VERSION:
        return saved
    config = _todays_config(saved)
    return saved | {
        "config": config,
        PRINTS: saved[PRINTS] if PRINTS in saved else value_prints(saved["config"]),
        CHECKPOINTED: saved.get(CHECKPOINTED) or _has_had_a_checkpoint(folder, config),
        # Without an inode, nothing shows that this folder is the original.
        LOCATION: saved.get(LOCATION, {"path": config["output_dir"], "inode": None}),
        LENIENT: True,
        MIGRATED: {
            "stored_its_prompts": saved.get("reading", 1) >= 4 and saved.get("typed_tools", False),
            "saved_secrets": PRINTS not in saved,
            # A resume may change the run's settings, and its earlier evaluations were made under these.
            "evaluated_under": {"config": config} | {key: saved[key] for key in CODE_PRINTS if key in saved},
        },
    }


def with_begun_defaults(config: Config, identity: Mapping[str, Any] | None) -> Config:
    """Defaults and shipped configs have changed, so the very command that began a run would ask for another."""
    if identity is None or MIGRATED not in identity:
        return config
    began = identity["config"]
    values = _todays_names(config.given())
    if config.allocator.ageing and not began["allocator"]["ageing"]:
        values = merged(values, {"allocator": {"ageing": False}})
        if config.allocator.name == "cero":
            logger.info(
                "This run began with allocator.ageing=false, and stays so. Set another output_dir to train with ageing."
            )
    if "confidence_penalty" not in config.loss.model_fields_set:
        values = merged(values, {"loss": {"confidence_penalty": began["loss"]["confidence_penalty"]}})
    if config.model.images is None:
        values = merged(values, {"model": {"images": began["model"]["images"]}})
    if (config.model.path, began["model"]["path"]) in ((ON_THE_HUB, PACKED), (TINY, LOCAL_TINY)):
        logger.info("This run began on %s, and stays on it.", began["model"]["path"])
        values = merged(values, {"model": {"path": began["model"]["path"]}})
    if config.tasks and "environment" in values:
        values["environment"] = _without_shared_defaults(values["environment"], kept=began["environment"])
    config = build_config(values)
    _require_own_tiny(config)
    secrets = MASK.findall(repr(config.model_dump(mode="json")))
    if secrets and identity["format"] < FORMAT_VERSION and identity[MIGRATED]["saved_secrets"]:
        logger.warning(
            "Once this run goes on, its config.yaml has masks for values that may be secret. To use that file or to "
            f"evaluate the run, then set these environment variables: {', '.join(secrets)}."
        )
    return config


def with_todays_digests(
    before: dict[str, Any], facts: Mapping[str, Any], has_prompts: bool
) -> dict[str, Any]:
    """An earlier run that did not store its tokens goes on with today's reading of its data.

    It `has_prompts` if this package has found them in that data.
    """
    names = {"data_digest": "prompts"} if has_prompts else {}
    if before["format"] < FORMAT_VERSION:
        names["sft_digest"] = "SFT examples"
    accepted = {}
    for digest, name in names.items():
        if digest in facts and before["facts"].get(digest, facts[digest]) != facts[digest]:
            accepted[digest] = facts[digest]
            logger.warning(
                f"An earlier release began this run, and its {name} now have other tokens. Either this release reads "
                "the data differently, as CHANGELOG.md says, or the data has changed. The run goes on with the new "
                "tokens."
            )
    return before | {"facts": before["facts"] | accepted}


def _todays_config(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Through the schema, so that the keys which that release lacked get their defaults."""
    values = _todays_names(masked(saved["config"]))
    lacking = {
        "allocator": {"ageing": values["allocator"]["name"] != "cero"},
        "loss": {"confidence_penalty": 0.0},
        "model": {"images": False},
    }
    values = merged(lacking, values)
    if values["model"]["path"] == TINY and not saved.get("shipped_weights"):
        values["model"]["path"] = LOCAL_TINY  # it was trained on the user's machine
    if values.get("tasks"):
        values["environment"] = _without_shared_defaults(values["environment"], kept={})
    return build_config(values).model_dump(mode="json")


def _todays_names(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _todays_names(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_todays_names(each) for each in value]
    if not isinstance(value, str):
        return value
    module, colon, name = value.partition(":")
    return f"{MOVED[module]}:{name}" if colon and module in MOVED else value


def _without_shared_defaults(environment: Mapping[str, Any], kept: Mapping[str, Any]) -> dict[str, Any]:
    """Beside `tasks`, a limit at its default counted as unset, so an agent's task had its own default."""
    defaults = {key: EnvironmentConfig.model_fields[key].default for key in AGENT_DEFAULTS if key not in kept}
    return {key: value for key, value in environment.items() if key not in defaults or value != defaults[key]}


def _require_own_tiny(config: Config) -> None:
    leans_on_it = config.lora.rank or config.loss.kl_coefficient
    if config.model.path == LOCAL_TINY and leans_on_it and not (cache_folder() / "tiny-1").is_dir():
        raise UserError(
            f"this run's adapters or KL term need the copy of {TINY} that was trained on its machine, which is not "
            "here. Bring cero/tiny-1 from that machine's cache folder, or set XDG_CACHE_HOME to that folder. On the "
            f"same kind of CPU, `cero-train --config tiny.yaml --dry-run model.path={LOCAL_TINY}` makes it again."
        )


def _has_had_a_checkpoint(folder: RunFolder, config: Mapping[str, Any]) -> bool:
    """That was not recorded, but it leaves traces."""
    if list_checkpoints(folder / files.CHECKPOINTS) or (folder / files.FINAL).exists():
        return True
    if (folder / files.CHECKPOINTS / "scratch").exists():  # it was killed during its first save
        return False
    return _saved_rollouts(folder) or _saved_during_sft(folder, config) or _logged_a_save(folder)


def _saved_rollouts(folder: RunFolder) -> bool:
    """This table is written at the start, when no prompt has a rollout, and then only at each save."""
    path = folder / files.PROMPTS
    return path.exists() and any(pq.read_table(path, columns=["rollouts"])["rollouts"].to_pylist())


def _saved_during_sft(folder: RunFolder, config: Mapping[str, Any]) -> bool:
    """SFT saves every `checkpoint.every_steps` updates, and at its end."""
    rows, every_steps = folder.read_rows(files.SFT), config["checkpoint"]["every_steps"]
    if not rows:
        return False
    has_ended = bool(folder.read_rows(files.EVALS) or folder.read_rows(files.SAMPLES))
    return has_ended or (every_steps is not None and rows[-1]["sft_step"] > every_steps)


def _logged_a_save(folder: RunFolder) -> bool:
    path = folder / files.LOGS / "rank0.log"
    return path.exists() and any(message in path.read_bytes() for message in LOGGED_SAVES)
