"""Reading turns without an environment, as a server must, whose every request brings tools of its own."""

from collections.abc import Mapping, Sequence
from typing import Any

from jinja2 import TemplateError

from cero.chat.calls import ParsedTurn, TemplateCalls, by_name, probed
from cero.chat.probe import TemplateProbe
from cero.errors import UserError
from cero.grading.thinking import OPENING
from cero.records import Chat, ToolOffer

LONGEST_MARKER = 40
# Some tokenizers have a second template, which they use only if there are tools.
ANY_TOOL: dict[str, Any] = {
    "name": "probe",
    "description": "Works.",
    "parameters": {"type": "object", "properties": {}},
}


class TurnReader:
    """Making one refuses a chat template whose calls cannot be read. It keeps no state, so threads may share it."""

    def __init__(self, tokenizer: Any) -> None:
        def render(messages: Sequence[Chat], for_reply: bool = True) -> str:
            try:
                return tokenizer.apply_chat_template(
                    messages,
                    tools=[{"type": "function", "function": ANY_TOOL}],
                    tokenize=False,
                    add_generation_prompt=for_reply,
                )
            except (TemplateError, TypeError, ValueError) as error:
                raise UserError(
                    f"the chat template cannot write a tool call: {error}. Set model.tokenizer to one that can."
                ) from error

        self._calls: TemplateCalls = probed(tokenizer, ToolOffer(), TemplateProbe(render).written)

    def read(self, turn: str, tools: Sequence[Mapping[str, Any]] = (), prompt: str = "") -> ParsedTurn:
        """`turn` is decoded with its special tokens, and `tools` are in OpenAI's shape, nested or flat.

        The end of the `prompt` says whether the turn starts in thinking. Half a call draws a complaint, which
        is no mistake of the model's if the turn was cut off.
        """
        ending = prompt[-LONGEST_MARKER:]
        marks = list(OPENING.finditer(ending))
        opens = marks and ending[marks[-1].end() :].strip() in ("", "thought")
        return self._calls.form.read(ending[marks[-1].start() :] if opens else "", turn, by_name(tools))
