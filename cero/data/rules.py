"""How a run reads its sources, as far as that is settled when it begins."""

from collections.abc import Sequence
from dataclasses import dataclass

from cero.config import Config
from cero.config.data import SourceOptions
from cero.errors import UserError


@dataclass(frozen=True)
class ReadingRules:
    """The defaults are a new run's."""

    # For the evaluation sets and SFT data of a run that began with doubtful rows. It keeps them, with warnings.
    is_lenient: bool = False
    # The names of the rows that the run dropped as overlap when it began. None lets it decide now.
    dropped_prompts: frozenset[str] | None = None
    dropped_examples: frozenset[str] | None = None


NEW_RUN = ReadingRules()


def asks_for_a_form(config: Config, gold: str, is_lenient: bool) -> bool:
    """Whether `data.instruction=auto` adds a request for the answer's form to a problem with this gold."""
    reward = config.reward
    if reward.answer_format != "any":
        return True
    if is_lenient:  # its training prompts have one, unless it lists its own rewards
        return reward.uses_math or not reward.functions
    return reward.uses_math and bool(gold)


def refuse(label: str, faults: Sequence[str], is_lenient: bool = False) -> list[str]:
    """Raises if there are any. A lenient reading gets them back as warnings."""
    if is_lenient or not faults:
        return [f"{label}: a new run would be refused: {fault}" for fault in faults]
    message = f"{label}: {' '.join(faults)}"
    if any(f"`{option}`" in message for option in SourceOptions.model_fields):
        message += "\nAn option follows its source, as in rows.csv?key=value."
        if label.startswith("data.train"):
            message += " For a lone data.train, set data.key."
    raise UserError(message)
