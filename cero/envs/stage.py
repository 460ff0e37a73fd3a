"""An environment together with the model's way of writing to it."""

import math
from collections.abc import Callable
from contextlib import suppress

from cero.chat.calls import PLAIN_MEND, PlainCalls, TemplateCalls, offer_of, probed, template_of
from cero.chat.probe import QUESTION
from cero.chat.turns import Template, Transcript
from cero.envs.environment import Environment
from cero.errors import UserError
from cero.models.source import ModelSource
from cero.records import Chat, Problem, ToolOffer
from cero.rollout.episodes.agent_messages import Dialect


class Stage:
    """Making one refuses a chat template that could not carry the episodes."""

    def __init__(
        self,
        environment: Environment,
        source: ModelSource,
        template: Template,
        plays_cut_turns: bool,
        episode_seconds: float = math.inf,
        grades_words: Callable[[Problem], bool] = lambda _: True,
    ) -> None:
        """Where nothing `grades_words`, an agent must give the reward itself."""
        self.grades_words = grades_words
        self.plays_cut_turns, self.episode_seconds = plays_cut_turns, episode_seconds
        self.environment, self.config, self.source = environment, environment.config, source
        self.transcript = Transcript(source.tokenizer, source.stop_ids, template)
        self.reader: TemplateCalls | PlainCalls | None = None
        schemas, plain = environment.schemas, self.config.calls == "plain"
        self.dialect = Dialect(source, template, self.config.calls) if self.config.agent else None
        if environment.is_game or (plain and schemas):
            self.transcript.require_turns("user")
        if schemas and plain:
            self.reader = PlainCalls(schemas, self.transcript.visible)
        elif schemas:
            if not template.is_chat or schemas[0]["name"] not in _only_with_tools(template):
                raise UserError(self._unheard(template))
            self.transcript.require_turns("tool", schemas[0]["name"])
            self.reader = probed(source.tokenizer, offer_of(schemas, plain=False), self.transcript.written)

    def results(self, answers: list[tuple[str, str]]) -> list[Chat]:
        """The messages for each tool's name and what it answered."""
        if isinstance(self.reader, PlainCalls):
            return [{"role": "user", "content": "\n".join(text for _, text in answers)}]
        return [{"role": "tool", "name": name, "content": text} for name, text in answers]

    def _unheard(self, template: Template) -> str:
        cause, mend = "no chat template is in use", PLAIN_MEND
        if template.is_chat:
            cause = f"{template_of(self.source.tokenizer)} ignores tools"
            with suppress(UserError):
                probed(self.source.tokenizer, ToolOffer(), self.transcript.written)
                mend = "It does write calls, so set environment.calls=listed, or else environment.calls=plain"
        return f"{cause}, so the model would never hear of them. {mend}."


def _only_with_tools(template: Template) -> str:
    offered = template.render([QUESTION])
    return "" if template.without_tools and offered == template.without_tools([QUESTION]) else offered
