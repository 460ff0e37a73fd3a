"""A row's messages, tools and template variables. RL prompts and SFT data read them alike."""

from collections.abc import Collection, Sequence
from typing import Any

from cero.chat.fields import UnknownFieldError, is_empty
from cero.chat.message import Message
from cero.chat.reading import read_messages
from cero.chat.renderer import Renderer
from cero.chat.template import NOT_VARIABLES
from cero.data.table import Row, without_padding
from cero.packed import decoded

VARIABLES_COLUMN = "chat_template_kwargs"
# Switches of thinking. They may also be columns of their own, and do no harm under a template that has none.
SWITCHES = ("enable_thinking", "reasoning_effort")
VARIABLE_COLUMNS = (VARIABLES_COLUMN, *SWITCHES)


class TurnReader:
    """For one source. It gathers the fields that the model would not see, so that one refusal names them all."""

    def __init__(self, ignored: Collection[str]) -> None:
        self._ignored, self._unknown = list(ignored), list[str]()

    def read(self, turns: Sequence[Any]) -> list[Message]:
        """Raises ValueError."""
        while True:
            try:
                return read_messages(turns, [*self._ignored, *self._unknown])
            except UnknownFieldError as error:
                self._unknown.append(error.name)

    def faults(self) -> list[str]:
        if not self._unknown:
            return []
        names = ", ".join(f"`{name:.40}`" for name in self._unknown)
        return [
            f"its messages have fields that the model would not see: {names}. Move what matters into the content, "
            f"or set `ignore_columns` to {'+'.join([*self._ignored, *self._unknown])}."
        ]


def variables_in(row: Row, ignored: Collection[str]) -> dict[str, Any]:
    """For the chat template. Raises ValueError."""
    cells = {name: without_padding(row.get(name)) for name in VARIABLE_COLUMNS if name not in ignored}
    own = decoded(cells.pop(VARIABLES_COLUMN, None)) or {}
    if not isinstance(own, dict) or own.keys() & NOT_VARIABLES:
        raise ValueError(f"`{VARIABLES_COLUMN}` is no record of the chat template's variables")
    switches = {
        name: decoded(cell.lower()) if isinstance(cell, str) else cell for name, cell in cells.items()
    }
    return {
        name: value for name, value in (switches | own).items() if not is_empty(value) and name not in ignored
    }


def unread_variable(variables: Collection[str], renderer: Renderer) -> str:
    """The complaint about the first that the model would not see, if there is one."""
    for name in variables:
        if name not in SWITCHES and not renderer.template.reads(name):
            return (
                f"a row sets the variable `{name:.40}`, which the chat template does not use. If it does not matter, "
                f"add {name:.40} to `ignore_columns`"
            )
    return ""
