"""The `environment` section."""

import re
from itertools import pairwise
from pathlib import PurePath
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from cero.config.section import Section
from cero.credentials.masks import MASK

ROW_VALUE = re.compile(r"\{row\.([^{}]+)\}")
SHELLS = ("sh", "bash", "dash", "zsh", "ksh", "fish", "ash")
AGENT_DEFAULTS = {"max_turns": 256, "timeout_seconds": 600.0}
ONLY_FOR_AGENTS = ("endpoint", "max_episode_tokens")
NOT_FOR_AGENTS = ("tools", "factory", "max_calls_per_turn", "thread", "max_output_characters", "python")
HEADER_NAME, HEADER_VALUE = (
    re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII),
    re.compile(r"([!-~]([ -~]*[!-~])?)?"),
)


class McpServer(Section):
    """`url`, `env` and `headers` may hold secrets, so no message shows their values."""

    mcp: list[str] | None = Field(default=None, min_length=1)  # the command that starts it
    url: str | None = Field(default=None, repr=False)  # of one that speaks streamable HTTP
    env: dict[str, str] = Field(default={}, repr=False)
    headers: dict[str, str] = Field(default={}, repr=False)
    tools: list[str] | None = Field(default=None, min_length=1)  # those that the model is offered
    per_episode: bool = False
    example_row: dict[str, Any] = {}  # with which it is started once, to list its tools

    @property
    def columns(self) -> list[str]:
        return [column for part in self.mcp or () for column in ROW_VALUE.findall(part)]

    @model_validator(mode="after")
    def _is_started_or_reached(self) -> Self:
        if (self.mcp is None) == (self.url is None):
            raise ValueError("it needs either `mcp` or `url`")
        if self.url is not None and not (
            MASK.match(self.url) or re.fullmatch(r"https?://[^/\s?#]\S*", self.url)
        ):
            raise ValueError("its `url` must begin with http:// or https://, and hold no space")
        if self.env if self.url else self.headers:
            raise ValueError("`env` goes with `mcp`, and `headers` with `url`")
        for name, value in self.headers.items():
            if not (HEADER_NAME.fullmatch(name) and HEADER_VALUE.fullmatch(value)):
                raise ValueError("a header must be one line of ASCII, without a space at either end")
        return self

    @model_validator(mode="after")
    def _takes_a_rows_values_as_arguments(self) -> Self:
        if self.columns and not self.per_episode:
            raise ValueError("a command with a row's values needs `per_episode: true`")
        if missing := [column for column in self.columns if self.example_row.get(column) is None]:
            raise ValueError(
                f"it is started once to list its tools, and for that needs `example_row: {{{missing[0]}: ...}}`"
            )
        if self.example_row and not (self.columns or MASK.search(repr(self.mcp))):
            raise ValueError("`example_row` does nothing without a {row.COLUMN} in the command")
        if any(map(ROW_VALUE.search, _code_in(self.mcp or []))):
            raise ValueError(
                "a row's value may be an argument, but not the program or a part of a shell's script"
            )
        return self


def _code_in(command: list[str]) -> list[str]:
    """The program, and what any shell in the command is given up to its script."""
    code, in_options = command[:1], False
    for before, part in pairwise(command):
        if in_options := in_options or PurePath(before).name in SHELLS:
            code.append(part)
            in_options = part.startswith(("-", "+")) or re.fullmatch(r"[-+]\w*[oO]", before) is not None
    return code


class AgentCommand(Section):
    command: list[str] = Field(min_length=1)
    env: dict[str, str] = Field(default={}, repr=False)  # it may hold secrets


class EndpointConfig(Section):
    host: str = Field(default="127.0.0.1", min_length=1)
    """The address on which each rank serves the model to its agents. Set another only for agents in containers or on
    other machines."""
    port: int | None = Field(default=None, ge=1, le=65535)
    """The first rank's port on each node. The other ranks take those that follow. `null` takes free ones."""
    public_url: str | None = Field(default=None, pattern=r"^https?://[^/\s?#@]+(/[^\s?#]*)?$")
    """The address that agents are given, such as `http://{hostname}:{port}`. `{hostname}`, `{port}` and `{rank}`
    stand for each rank's own. `null` is the address on which it listens."""
    max_body_mib: int = Field(default=16, ge=1, le=1024)
    """The largest request."""


class PythonConfig(Section):
    seconds: float = Field(default=5.0, gt=0, le=3600)
    """The CPU time of one call of the `python` tool."""
    memory_mb: int = Field(default=256, ge=1, le=2**20)
    """The memory of one call."""


class EnvironmentConfig(Section):
    tools: list[str | McpServer] = []
    """Each is `module:function`, a built-in one (`python` or `calc`), or an MCP server as `{mcp: [command, ...]}`
    or `{url: ...}`."""
    factory: str | None = Field(default=None, min_length=1)
    """A class or function, as `module:name`, that makes a text game or an environment in TRL's style."""
    agent: str | AgentCommand | None = None
    """A function that calls OpenAI's or Anthropic's API, as `module:name`, or a program that does, as
    `{command: [...]}`."""
    calls: Literal["template", "listed", "plain"] = "template"
    """Tools are offered and called in the chat template's own way, or as plain text such as `calc(6*7)`. With
    `listed` the system message offers them, and they are called in the template's way."""
    max_turns: int = Field(default=8, ge=1)
    """The most turns of the model's in an episode. `rollout.max_new_tokens` bounds all that follows the prompt.
    With an agent it counts calls of the model, and the default is 256."""
    max_turn_tokens: int | None = Field(default=None, ge=1)
    """The most tokens in one turn. A turn that is truncated ends its episode."""
    max_episode_tokens: int | None = Field(default=None, ge=1)
    """The most tokens that an agent's episode may sample over all its contexts. `null` is `rollout.max_new_tokens`,
    which still bounds each reply."""
    max_calls_per_turn: int = Field(default=32, ge=1)
    """The most tool calls in one turn. The model is told that the further ones were not made."""
    timeout_seconds: float = Field(default=60.0, gt=0)
    """How long one call of a tool, or of an environment's method, may take. Waiting for other calls does not count.
    An agent may go this long without calling the model, and its default is 600."""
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
    """The run saves and stops once this many episodes in a row are left out, or an agent finishes none of them."""
    concurrency: int | None = Field(default=None, ge=1)
    """The most episodes that one engine has open. `null` is as many as its KV cache holds, up to twice
    `rollout.max_concurrent`, or up to 32 of an agent's programs."""
    exact: bool = False
    """Episodes move a turn at a time together, so that no timing can change a rounding. Resuming is then exact."""
    python: PythonConfig = PythonConfig()
    endpoint: EndpointConfig = EndpointConfig()

    @property
    def is_on(self) -> bool:
        return bool(self.tools or self.opens_episodes)

    @property
    def opens_episodes(self) -> bool:
        """Whether it writes the text that an episode begins with. A row then needs no prompt."""
        return bool(self.factory or self.agent)

    @property
    def reads_rows(self) -> bool:
        return self.opens_episodes or any(isinstance(tool, McpServer) and tool.columns for tool in self.tools)

    @classmethod
    def defaults_for(cls, given: dict[str, Any]) -> dict[str, Any]:
        return AGENT_DEFAULTS if given.get("agent") else {}

    @field_validator("agent", mode="before")
    @classmethod
    def _is_a_name_or_a_command(cls, agent: Any) -> Any:
        try:
            agent is None or (agent and isinstance(agent, str)) or AgentCommand.model_validate(agent)
        except ValidationError:
            raise ValueError(
                "write module:function, or {command: [program, argument, ...]} with any variables under `env`, "
                "all as text"
            ) from None
        return agent

    @field_validator("tools", mode="before")
    @classmethod
    def _each_is_a_name_or_a_server(cls, tools: Any) -> Any:
        if not isinstance(tools, list | tuple):
            raise ValueError("give a list of tools, as in [my_tools:search, {mcp: [command]}]")
        for number, tool in enumerate(tools, 1):
            try:
                isinstance(tool, str) or McpServer.model_validate(tool)
            except ValidationError as error:
                fault = error.errors()[0]
                cause = fault.get("ctx", {}).get("error") or ": ".join(
                    [*map(str, fault["loc"][:1]), fault["msg"].lower()]
                )
                raise ValueError(
                    f"entry {number} is no tool: {cause}. Write module:function, {{mcp: [command, argument, ...]}} "
                    "or {url: ...}"
                ) from None
        return tools

    @model_validator(mode="after")
    def _settings_need_an_environment(self) -> Self:
        changed = [
            key for key, field in type(self).model_fields.items() if getattr(self, key) != field.default
        ]
        idle = [key for key in changed if key != "calls"]  # rows and SFT examples may have calls too
        if idle and not self.is_on:
            raise ValueError(
                f"{idle[0]} does nothing without tools, a factory or an agent. Set one of those, or remove it"
            )
        if self.agent and (others := [key for key in changed if key in NOT_FOR_AGENTS]):
            raise ValueError(f"{others[0]} does not go with an agent, which runs its own tools. Remove one")
        for key in ONLY_FOR_AGENTS:
            if key in changed and not self.agent:
                raise ValueError(f"{key} does nothing without an agent. Set that, or remove it")
        return self
