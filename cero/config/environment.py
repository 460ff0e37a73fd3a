"""The `environment` section."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from cero.config.section import Section


class McpServer(Section):
    mcp: list[str] = Field(min_length=1)  # the command that starts it
    env: dict[str, str] = {}
    per_episode: bool = False


class PythonConfig(Section):
    seconds: float = Field(default=5.0, gt=0, le=3600)
    """The CPU time of one call of the `python` tool."""
    memory_mb: int = Field(default=256, ge=1, le=2**20)
    """The memory of one call."""


class EnvironmentConfig(Section):
    tools: list[str | McpServer] = []
    """Each is `module:function`, a built-in one (`python` or `calc`), or an MCP server as `{mcp: [command, ...]}`."""
    factory: str | None = Field(default=None, min_length=1)
    """A class or function, as `module:name`, that makes a text game or an environment in TRL's style."""
    calls: Literal["template", "plain"] = "template"
    """Tools are offered and called in the chat template's own way, or as plain text such as `calc(6*7)`."""
    max_turns: int = Field(default=8, ge=1)
    """The most turns of the model's in an episode. `rollout.max_new_tokens` bounds all that follows the prompt."""
    max_turn_tokens: int | None = Field(default=None, ge=1)
    """The most tokens in one turn. A turn that is cut off ends its episode."""
    max_calls_per_turn: int = Field(default=32, ge=1)
    """The most tool calls in one turn. The model is told that the further ones were not made."""
    timeout_seconds: float = Field(default=60.0, gt=0)
    """How long one call of a tool, or of an environment's method, may take. Waiting for other calls does not count."""
    max_episode_seconds: float | None = Field(default=None, gt=0)
    """How long all of an episode's calls may take, waiting included. `null` is half of `trainer.timeout_minutes`."""
    thread: Literal["own", "main"] = "own"
    """Plain functions run on each episode's own thread, or one at a time on the thread that started the run."""
    max_output_characters: int = Field(default=4000, ge=40)
    """A longer result of a tool loses its middle."""
    retries: int = Field(default=2, ge=0, le=16)
    """How often an episode is taken up again if its environment fails. Then it is left out."""
    retry_seconds: float = Field(default=0.5, ge=0)
    """The pause before the first retry. Each further one is twice as long."""
    max_failures: int = Field(default=64, ge=1)
    """The run saves and stops once this many episodes in a row are left out."""
    concurrency: int | None = Field(default=None, ge=1)
    """The most environments that one engine has open. `null` is twice `rollout.max_concurrent`."""
    exact: bool = False
    """Episodes move a turn at a time together, so that no timing can change a rounding. Resuming is then exact."""
    python: PythonConfig = PythonConfig()

    @property
    def is_on(self) -> bool:
        return bool(self.tools or self.factory)

    @field_validator("tools", mode="before")
    @classmethod
    def _each_is_a_name_or_a_server(cls, tools: Any) -> Any:
        for tool in tools if isinstance(tools, list) else ():
            try:
                isinstance(tool, str) or McpServer.model_validate(tool)
            except ValueError:
                raise ValueError(
                    f"{tool!r:.80} is no tool. Write module:function, or {{mcp: [command, argument, ...]}} with "
                    "`env` and `per_episode` if you need them"
                ) from None
        return tools

    @model_validator(mode="after")
    def _settings_need_an_environment(self) -> Self:
        changed = [
            key for key, field in type(self).model_fields.items() if getattr(self, key) != field.default
        ]
        if changed and not self.is_on:
            raise ValueError(
                f"{changed[0]} does nothing without tools or a factory. Set one of those, or remove it"
            )
        return self
