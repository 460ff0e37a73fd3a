"""The rules of reading that a begun run keeps. `compat/released_reading.py` has those of earlier releases."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from cero.config import Config
from cero.config.data import SourceOptions
from cero.data import hub
from cero.data.features import decoded_table
from cero.data.files import open_file
from cero.data.table import Table
from cero.errors import UserError


class Rules:
    is_strict = True  # what is probably wrong is dropped or refused
    shields = True  # the text of a special token stays text

    def open_file(self, path: Path, options: SourceOptions, wanted: Collection[str]) -> Table:
        return decoded_table(open_file(path, wanted, options.encoding))

    def open_folder(
        self, path: Path, options: SourceOptions, splits: Sequence[str], wanted: Collection[str]
    ) -> Table:
        return hub.open_folder(path, options, splits, wanted)

    def open_hub(
        self, name: str, options: SourceOptions, splits: Sequence[str], wanted: Collection[str]
    ) -> Table:
        return hub.open_hub(name, options, splits, wanted)

    def asks_for_a_form(self, config: Config, gold: str) -> bool:
        """Whether `data.instruction=auto` adds a request for the answer's form to a problem with this gold."""
        return config.reward.answer_format != "any" or (config.reward.uses_math and bool(gold))

    def refuse(self, label: str, faults: Sequence[str]) -> list[str]:
        """Raises if there are any. Rules that let them pass return them as warnings."""
        if not faults:
            return []
        message = f"{label}: {' '.join(faults)}"
        if any(f"`{option}`" in message for option in SourceOptions.model_fields):
            message += "\nAn option follows its source, as in rows.csv?key=value. For a lone data.train, set data.key."
        raise UserError(message)


TODAY = Rules()


@dataclass(frozen=True)
class RunRules:
    """How one run reads its sources. The defaults are a new run's."""

    prompts: Rules = TODAY
    evals_and_sft: Rules = TODAY
    # The names of the rows that the run dropped as overlap when it began. None lets it decide now.
    dropped_prompts: frozenset[str] | None = None
    dropped_examples: frozenset[str] | None = None


NEW_RUN = RunRules()
