"""What a config's `environment` names, found and started before any model loads."""

import asyncio
import json
import logging
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack, ExitStack
from typing import Any, Self

from pydantic import ValidationError

from cero.chat.json_schema import inlined
from cero.config.environment import EnvironmentConfig, McpServer
from cero.config.reward import FROM_PYTHON
from cero.envs.agent import MODEL, AgentFunction, AgentProgram
from cero.envs.arguments import declaration_of
from cero.envs.calculator import calc
from cero.envs.columns import near_misses
from cero.envs.endpoint.server import Endpoint, shared_endpoint
from cero.envs.env_types import Game, ToolHolder, is_game, method_schemas
from cero.envs.mcp_server import Server
from cero.envs.python_tool import python_tool
from cero.envs.randomness import IN_USE, Generators, generators_by_episode
from cero.envs.tools import Callers, Tool, schema_of
from cero.errors import UserError
from cero.user_code.caller import Caller
from cero.user_code.clocks import Allowance, Line
from cero.user_code.event_loop import in_background, shared_loop
from cero.user_code.plugins import import_object
from cero.user_code.threads import OwnThread, ThisThread

BUILT_IN = ("python", "calc")


class Environment:
    """Use it in a `with` block, which ends its servers and workers."""

    def __init__(self, config: EnvironmentConfig, objects: Mapping[str, Any] | None = None) -> None:
        """`objects` holds what was handed over from Python, under the names that the config gives it."""
        try:
            self.config, self._objects = config.revealed(), objects or {}
        except ValidationError as error:  # its own text would quote the secrets
            raise UserError(
                f"`environment`, with its secrets filled in: {error.errors()[0]['msg']}."
            ) from None
        self.schemas: list[dict[str, Any]] = []
        self.is_game = self.gives_reward = False
        self.agent: AgentFunction | AgentProgram | None = None
        self.endpoint: Endpoint | None = None
        self._shared: list[Tool] = []
        self._methods: list[dict[str, Any]] = []
        self.declarations: list[str] = []  # what the schemas were made from
        self._own_servers: list[tuple[McpServer, list[dict[str, Any]]]] = []
        self._running, self._open = AsyncExitStack(), ExitStack()
        self._unclosed: set[AsyncExitStack] = set()
        self._under_way: set[asyncio.Task[Any]] = set()
        self._tools_line, self._objects_line = Line(), Line()
        self._main_thread: ThisThread | None = None

    def __enter__(self) -> Self:
        # Imports come first and on this thread, where a module may set a signal's handler.
        self._factory = self.config.factory and self._find(self.config.factory, "environment.factory")
        names = [tool for tool in self.config.tools if isinstance(tool, str) and tool not in BUILT_IN]
        functions = {name: self._find(name, "environment.tools") for name in names}
        if isinstance(agent := self.config.agent, str):
            self.agent = AgentFunction(self._find(agent, "environment.agent"))
        elif agent:
            self.agent = AgentProgram(agent)
        self._loop = shared_loop()
        with ExitStack() as stack:
            if self.agent:
                self.gives_reward = self.agent.gives_reward
                self.endpoint = stack.enter_context(shared_endpoint(MODEL, self.config.endpoint))
            stack.enter_context(generators_by_episode())
            if self.config.thread == "main":
                self._main_thread = stack.enter_context(ThisThread())
            stack.callback(lambda: self.has_lost_its_loop or in_background(self._stop()).result())
            in_background(self._start(functions)).result()
            self._open = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    @property
    def has_state(self) -> bool:
        return bool(self.config.factory or self._own_servers or self.agent)

    @property
    def has_lost_its_loop(self) -> bool:
        """Its servers and workers are bound to a loop that a call has blocked."""
        return self._loop is not shared_loop()

    def callers(
        self, ending: AsyncExitStack, thread: OwnThread | None = None, allowance: Allowance | None = None
    ) -> Callers:
        """One episode's. They have a thread each, so that a tool which hangs does not cost the object its own."""
        self._unclosed.add(ending)
        own, other = (
            ending.enter_context(self._main_thread or each or OwnThread()) for each in (thread, None)
        )
        seconds = self.config.timeout_seconds
        return Callers(
            Caller(seconds, own, self._objects_line, allowance),
            Caller(seconds, other, self._tools_line, allowance, patient=True),
        )

    def own_this_task(self) -> None:
        """So that it ends with the environment, and starts nothing anew afterwards."""
        if task := asyncio.current_task():
            self._under_way.add(task)
            task.add_done_callback(self._under_way.discard)

    async def make(
        self, caller: Caller, ending: AsyncExitStack, row: Mapping[str, Any]
    ) -> tuple[Game | ToolHolder | None, dict[str, Tool]]:
        """One episode's own environment, if there is a factory, and all its tools. `release` ends them."""
        tools, made = list(self._shared), None
        for config, schemas in self._own_servers:
            ending.push_async_callback((server := Server(config, self.config.timeout_seconds, row)).close)
            tools += map(server.tool, schemas)
        if self._factory:
            made = (Game if self.is_game else ToolHolder)(await caller(self._factory), caller)
            ending.push_async_callback(made.close)
            _refuse_near_misses(made.instance.reset, row)
            tools += (Tool(m, getattr(made.instance, m["name"]), has_state=True) for m in self._methods)
        return made, {tool.name: tool for tool in tools}

    async def release(self, ending: AsyncExitStack) -> None:
        try:
            await ending.aclose()
        except Exception as error:  # noqa: BLE001 - its episode is over, and loses nothing
            logging.getLogger("cero").warning("An environment could not be closed: %r", error)
        self._unclosed.discard(ending)

    async def _start(self, functions: Mapping[str, Any]) -> None:
        for tool in self.config.tools:
            if isinstance(tool, McpServer):
                await self._start_server(tool)
                continue
            if tool == "python":
                self._shared.append(await self._running.enter_async_context(python_tool(self.config.python)))
            else:
                function = calc if tool == "calc" else functions[tool]
                self._shared.append(Tool(schema_of(function), function))
            self.declarations.append(tool if tool in BUILT_IN else declaration_of(functions[tool]))
            self.schemas.append(self._shared[-1].schema)
        if self._factory:
            first = await self._inspect(self._factory)
            if not isinstance(self._factory, type) and await self._inspect(self._factory) is first:
                raise UserError(
                    "environment.factory gives one object every time. Make a new one for each episode."
                )
            self.schemas += self._methods
        for name, count in Counter(schema["name"] for schema in self.schemas).items():
            if count > 1:
                raise UserError(f"{count} tools are named {name!r}. Rename or remove one.")

    async def _start_server(self, config: McpServer) -> None:
        self._running.push_async_callback((server := Server(config, self.config.timeout_seconds)).close)
        schemas = await server.schemas()
        self.declarations += map(json.dumps, schemas)
        self.schemas += (schema | {"parameters": inlined(schema["parameters"])} for schema in schemas)
        if config.per_episode:
            self._own_servers.append((config, schemas))
            await server.close()
        else:
            self._shared += map(server.tool, schemas)

    async def _inspect(self, factory: Callable[[], Any]) -> Any:
        IN_USE.set(Generators(0))
        caller = self.callers(ending := AsyncExitStack()).of_object
        try:
            example = await caller(factory)
        except Exception as error:
            raise UserError(
                f"environment.factory failed: {type(error).__name__}: {error}. Give a class, or a function without "
                "parameters that makes a new environment."
            ) from error
        self.is_game = is_game(example)
        self.gives_reward = self.is_game or hasattr(example, "get_reward")
        if self.is_game:
            ending.push_async_callback(Game(example, caller).close)
        else:
            self._methods = method_schemas(example)
            self.declarations += (declaration_of(getattr(example, each["name"])) for each in self._methods)
        await self.release(ending)
        return example

    async def _stop(self) -> None:
        for task in self._under_way:
            task.cancel()
        if self._under_way:
            await asyncio.wait(self._under_way, timeout=self.config.timeout_seconds)
        for ending in list(self._unclosed):
            await self.release(ending)
        await self._running.aclose()

    def _find(self, name: str, key: str) -> Any:
        if name.startswith(FROM_PYTHON) and name not in self._objects:
            raise UserError(
                f"{name.removeprefix(FROM_PYTHON)!r} in {key} was handed over from Python. Pass it to cero.train or "
                f"cero.evaluate again, or name it in {key} as module:name."
            )
        return self._objects[name] if name in self._objects else import_object(name, key)


def _refuse_near_misses(reset: Callable[..., Any], row: Mapping[str, Any]) -> None:
    for name, column in near_misses(reset, row):
        raise UserError(
            f"`reset` takes {name!r}, and the data has no such column, but one named {column!r}. If they are meant "
            f"to be the same, rename one. If not, give `reset` a parameter {column!r} too"
        )
