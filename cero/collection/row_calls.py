"""Reading the calls in a response to a row that offers its own tools. Nothing runs them: they go to the reward."""

import json
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from cero.config import Config
from cero.data.templating import Templater
from cero.environment.calls import TemplateCalls, offer_of
from cero.environment.tools import Call
from cero.environment.transcript import Template, Transcript
from cero.errors import UserError
from cero.models.source import ModelSource
from cero.records import Prompt, Rollout, ToolOffer

PROBE = Call("probe", {"text": "words"})
PROBE_SCHEMA = {
    "name": "probe",
    "description": "Takes words.",
    "parameters": {"type": "object", "properties": {"text": {"type": "string", "description": "Words."}}},
}
REMEMBERED_OFFERS = 256


class RowCalls:
    """Making one refuses a chat template whose calls cannot be read."""

    def __init__(self, config: Config, source: ModelSource) -> None:
        offer = offer_of([PROBE_SCHEMA], plain=False)
        templater = Templater(source.tokenizer, config.data, offer=offer)
        template = Template(templater.render, templater.with_bos, templater.chat)
        self._tokenizer = source.tokenizer
        self._transcript = Transcript(source.tokenizer, source.stop_ids, template)
        self._written = self._transcript.written(PROBE)
        self._reader = lru_cache(REMEMBERED_OFFERS)(self._new_reader)
        try:
            self._reader(json.dumps(offer.schemas))
        except UserError as error:
            raise UserError(
                "the rows offer tools, but no known parser reads a call as this chat template writes it: "
                f"{self._written!r:.200}. Give the tokenizer a `response_template`, or set `ignore_columns` to tools."
            ) from error

    def in_response(self, prompt: Prompt, rollout: Rollout) -> list[dict[str, Any]]:
        """Empty if any of them is written wrongly."""
        if not prompt.tools:
            return []
        asked = prompt.problem.row.prompt if prompt.problem.row else ""
        prefill = asked[-1]["content"] if isinstance(asked, list) and asked[-1]["role"] == "assistant" else ""
        reader = self._reader(json.dumps(prompt.tools, default=str))
        text = self._transcript.spelled(rollout.token_ids.tolist())
        calls = reader.read(self._transcript.lead + prefill, text).calls
        return [{"name": call.name, "arguments": call.arguments} for call in calls]

    def _new_reader(self, tools: str) -> TemplateCalls:
        """Where a call's arguments are bare text, their types come from the tools' schemas."""
        offer = ToolOffer((*json.loads(tools), *offer_of([PROBE_SCHEMA], plain=False).schemas))
        return TemplateCalls.fitting(self._tokenizer, offer, self._written, PROBE)


def row_calls(config: Config, source: ModelSource, sets: Iterable[Iterable[Prompt]]) -> RowCalls | None:
    """None unless there are tools, and a reward that could ask for their calls."""
    wanted = config.reward.uses_own and any(prompt.tools for prompts in sets for prompt in prompts)
    return RowCalls(config, source) if wanted else None
