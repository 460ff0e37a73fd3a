"""How sources were read before folders were read exactly and doubtful data was refused.

A run that began then keeps these rules for its evaluation sets and SFT examples, which it has not stored. They also
tell that its stored prompts still apply.
"""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from cero.config import Config
from cero.config.data import SETTLING, SourceOptions
from cero.data import hub
from cero.data.files import open_file
from cero.data.rules import TODAY, Rules
from cero.data.table import Table

EARLIER_RULES = "earlier_rules"  # in a run's identity: which of these parts are read by them
PROMPTS, EVALS_AND_SFT = "prompts", "evals_and_sft"


class ReleasedRules(Rules):
    is_strict = False
    shields = False

    def open_file(self, path: Path, options: SourceOptions, wanted: Collection[str]) -> Table:
        return open_file(path, wanted, options.encoding)

    def open_folder(
        self, path: Path, options: SourceOptions, splits: Sequence[str], wanted: Collection[str]
    ) -> Table:
        import datasets

        if hub.is_saved(path):
            return hub.open_saved(path, options, splits, wanted)
        with hub.using_the_folder(path):
            loaded = datasets.load_dataset(str(path.resolve()), options.subset)
        return hub.loaded_table(str(path), "dataset folder", loaded, options, splits, wanted)

    def open_hub(
        self, name: str, options: SourceOptions, splits: Sequence[str], wanted: Collection[str]
    ) -> Table:
        import datasets

        with hub.using_the_hub(name):
            loaded = datasets.load_dataset(name, options.subset)
        return hub.loaded_table(name, "hub set", loaded, options, splits, wanted)

    def asks_for_a_form(self, config: Config, gold: str) -> bool:
        reward = config.reward
        return reward.answer_format != "any" or reward.uses_math or not reward.functions

    def refuse(self, label: str, faults: Sequence[str]) -> list[str]:
        return [f"{label}: a new run would be refused: {fault}" for fault in faults]


RELEASED = ReleasedRules()


def parts_read_as_released(before: Mapping[str, Any] | None) -> list[str]:
    """`before` is the identity of the run that goes on. One that has only had SFT reads its first prompts anew."""
    if before is None:
        return []
    return before.get(
        EARLIER_RULES, [PROMPTS, EVALS_AND_SFT] if before["facts"]["prompts"] else [EVALS_AND_SFT]
    )


def rules_of(part: str, before: Mapping[str, Any] | None) -> Rules:
    return RELEASED if part in parts_read_as_released(before) else TODAY


def begun_settings(before: Mapping[str, Any] | None) -> dict[str, Any]:
    """The keys of `data` that a run with prompts keeps.

    Defaults and shipped configs have changed, so the very command that began it would ask for other prompts.
    """
    if before is None or not before["facts"]["prompts"]:
        return {}
    keys = ["drop_eval_overlap"]
    if rules_of(PROMPTS, before) is RELEASED:
        keys += SETTLING
    return {key: before["config"]["data"].get(key) for key in keys}


def with_begun_settings(config: Config, before: Mapping[str, Any] | None) -> Config:
    return config.model_copy(update={"data": config.data.model_copy(update=begun_settings(before))})


def options_as_released(options: SourceOptions) -> dict[str, Any]:
    """As they entered the digest of a run's stored prompts, when `drop_eval_overlap` was off by default."""
    changed = options.model_dump(exclude_defaults=True, exclude={"train", "date", "drop_eval_overlap"})
    if getattr(options, "drop_eval_overlap", False):
        changed["drop_eval_overlap"] = True
    return {key: changed[key] for key in type(options).model_fields if key in changed}
