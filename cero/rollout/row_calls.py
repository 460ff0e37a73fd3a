"""Reading the calls in a response to a row that offers its own tools. Nothing runs them: they go to the reward."""

from collections.abc import Iterable
from typing import Any

from cero.chat.calls import SIMPLE_CALL, by_name, offer_of, probed
from cero.chat.turn_reader import ANY_TOOL
from cero.chat.turns import Template, Transcript
from cero.config import Config
from cero.data.templating import Templater
from cero.errors import UserError
from cero.models.source import ModelSource
from cero.records import Prompt, Rollout


class RowCalls:
    """Making one refuses a chat template whose calls cannot be read."""

    def __init__(self, config: Config, source: ModelSource) -> None:
        offer = offer_of([ANY_TOOL], plain=False)
        templater = Templater(source.tokenizer, config.data, offer=offer)
        template = Template(templater.render, templater.with_bos, templater.chat)
        self._transcript = Transcript(source.tokenizer, source.stop_ids, template)
        try:
            self._form = probed(source.tokenizer, offer, self._transcript.written).form
        except UserError as error:
            raise UserError(
                "the rows offer tools, but no known parser reads a call as this chat template writes it: "
                f"{self._transcript.written(SIMPLE_CALL)!r:.200}. Give the tokenizer a `response_template`, or set "
                "`ignore_columns` to tools."
            ) from error

    def in_response(self, prompt: Prompt, rollout: Rollout) -> list[dict[str, Any]]:
        """Empty if any of them is written wrongly."""
        if not prompt.tools:
            return []
        last = prompt.messages[-1] if prompt.messages else {"role": "user"}
        lead = self._transcript.lead_after(last["role"]) + (
            last["content"] if last["role"] == "assistant" else ""
        )
        text = self._transcript.spelled(rollout.token_ids.tolist())
        calls = self._form.read(lead, text, by_name(prompt.tools)).calls
        return [{"name": call.name, "arguments": call.arguments} for call in calls]


def row_calls(config: Config, source: ModelSource, sets: Iterable[Iterable[Prompt]]) -> RowCalls | None:
    """None unless there are tools, and a reward that could ask for their calls."""
    wanted = config.reward.uses_own and any(prompt.tools for prompts in sets for prompt in prompts)
    return RowCalls(config, source) if wanted else None
