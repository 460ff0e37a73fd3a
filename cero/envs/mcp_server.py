"""The tools of an MCP server, which is started over stdio or reached over streamable HTTP."""

import asyncio
import json
from collections.abc import Mapping
from functools import partial
from importlib.util import find_spec
from typing import Any

from cero.chat.json_schema import outside_references
from cero.chat.parts import joined_texts
from cero.config.environment import McpServer
from cero.credentials.scrubbing import scrubbed
from cero.envs.mcp_address import Address
from cero.envs.tools import BadCallError, Tool
from cero.errors import ToolUnavailableError, UserError
from cero.images.forms import stored
from cero.images.store import images
from cero.user_code.caller import Caller, OverdueError
from cero.user_code.clocks import Line

START_SECONDS, END_SECONDS = 120, 30
INTERNAL_ERROR = -32603
NO_SUCH_SESSION = 400  # the protocol says 404, but the reference server answers so after a restart
# The library's codes for a closed connection, a lost session or an unreadable message. A live server may use them too.
CONNECTION_ERRORS = (-32000, -32001, -32020, -32021, -32022, -32600, -32601, -32700)


class Server:
    """It connects at its first use, and again if it has died or is stuck."""

    def __init__(self, config: McpServer, seconds: float, row: Mapping[str, Any] | None = None) -> None:
        self._config, self._seconds, self._line = config, seconds, Line()
        self._address = Address(config, config.example_row if row is None else row)
        self._client: asyncio.Future[Any] | None = None
        self._keepers: dict[asyncio.Task[None], asyncio.Event] = {}

    @property
    def _name(self) -> str:
        return f"the MCP server `{self._address.name}`"

    async def schemas(self) -> list[dict[str, Any]]:
        """Of the tools that the config chooses."""
        if not find_spec("mcp"):
            raise UserError("an MCP server needs the mcp package. Install it with the `tools` extra.")
        fix = "Check its url and headers" if self._config.url else "Check the command by running it yourself"
        try:
            tools = await Caller(self._seconds)(_listed, await self._connected())
        except ToolUnavailableError as error:
            raise UserError(f"{error}. {fix}.") from None
        except OverdueError:
            raise UserError(
                f"{self._name} did not list its tools in {self._seconds:g} seconds. {fix}, or raise "
                "environment.timeout_seconds."
            ) from None
        except Exception as error:  # noqa: BLE001 - its traceback may hold a secret
            raise UserError(f"{self._failure('did not list its tools', error)}. {fix}.") from None
        if not (names := [tool.name for tool in tools]):
            raise UserError(f"{self._name} has no tools. Remove it from environment.tools.")
        if missing := [name for name in self._config.tools or () if name not in names]:
            raise UserError(f"{self._name} has no tool {missing[0]!r}. Choose from: {', '.join(names)}.")
        chosen = [tool for tool in tools if tool.name in (self._config.tools or names)]
        for tool in chosen:
            for reference in outside_references([tool.input_schema, tool.output_schema]):
                raise UserError(
                    f"the tool {tool.name!r} of {self._name} has a schema that refers to {reference!r:.100}, and no "
                    "schema is fetched. Have the server send it whole, or list the other tools under `tools`."
                )
        return [
            {"name": tool.name, "description": tool.description or "", "parameters": tool.input_schema}
            for tool in chosen
        ]

    def tool(self, schema: dict[str, Any]) -> Tool:
        return Tool(schema, partial(self._call, schema["name"]), limits_itself=True)

    async def close(self) -> None:
        starting = self._client is not None and not self._client.done()
        for keeper, stop in self._keepers.items():
            if starting and not stop.is_set():
                keeper.cancel()
            stop.set()
        if self._keepers:
            await asyncio.wait(self._keepers)
        self._client = None

    async def _call(self, name: str, /, **arguments: Any) -> str:
        from mcp import MCPError

        client, connection = await self._connected(), self._client
        try:
            caller = Caller(self._seconds, line=self._line, patient=True)
            result = await caller(client.call_tool, name, arguments)
        except OverdueError as error:
            if await self._answers(client):
                raise BadCallError(str(error)) from None
            raise self._lost(connection, "is stuck") from None
        except MCPError as error:
            if error.code in CONNECTION_ERRORS and not await self._answers(client):
                raise self._lost(connection, "has died", error) from None
            if error.code == INTERNAL_ERROR and self._address.refusal == NO_SUCH_SESSION:
                raise self._lost(connection, "has forgotten its session", error) from None
            if error.code == INTERNAL_ERROR:
                raise self._failure("has failed", error) from None
            raise BadCallError(error.message) from None
        except Exception as error:  # noqa: BLE001 - as a result that breaks the tool's own schema
            raise self._failure("has failed", error) from None
        text = _text_of(result)
        if result.is_error:
            raise BadCallError(text)
        return text

    async def _answers(self, client: Any) -> bool:
        from mcp import MCPError

        try:
            await Caller(self._seconds, line=self._line)(client.session.list_tools)
        except (OverdueError, MCPError):
            return False
        return True

    def _failure(self, how: str, error: BaseException | None = None) -> ToolUnavailableError:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        status = f" (HTTP {self._address.refusal})" if self._address.refusal else ""
        cause = f"{status}: {type(error).__name__}: {error}".removesuffix(": ") if error else ""
        return ToolUnavailableError(f"{self._name} {how}{scrubbed(cause)}")

    def _lost(self, connection: object, how: str, error: Exception | None = None) -> ToolUnavailableError:
        if self._client is connection:  # another call may have started it anew already
            self._client = None
            for stop in self._keepers.values():
                stop.set()
        return self._failure(how, error)

    async def _connected(self) -> Any:
        if self._client is None:
            self._client, stop = asyncio.get_running_loop().create_future(), asyncio.Event()
            self._keepers[keeper := asyncio.create_task(self._keep(self._client, stop))] = stop
            keeper.add_done_callback(self._keepers.pop)
        return await asyncio.shield(self._client)

    async def _keep(self, client: asyncio.Future[Any], stop: asyncio.Event) -> None:
        """The library wants a connection opened and closed by one task."""
        try:
            from mcp import Client

            async with (
                asyncio.timeout(max(START_SECONDS, self._seconds)) as limit,
                Client(self._address.transport()) as connected,
            ):
                limit.reschedule(None)
                client.set_result(connected)
                await stop.wait()
                limit.reschedule(asyncio.get_running_loop().time() + END_SECONDS)
        except Exception as error:  # noqa: BLE001 - once it is connected, the calls under way report its loss
            if not client.done():
                how = "cannot be reached" if self._config.url else "did not start"
                client.set_exception(self._failure(how, error))
        finally:
            client.cancel()
            if self._client is client:
                self._client = None


async def _listed(client: Any) -> list[Any]:
    pages = [await client.list_tools()]
    cursors = set()
    while (
        cursor := pages[-1].next_cursor
    ) is not None and cursor not in cursors:  # an empty one is a cursor too
        cursors.add(cursor)
        pages.append(await client.list_tools(cursor=cursor))
    # A server that ends its list with an empty cursor gives its first page again.
    return list({tool.name: tool for page in pages for tool in page.tools}.values())


def _text_of(result: Any) -> str:
    """Servers usually repeat structured content as text, so it is read only where there is none."""
    texts = [getattr(getattr(part, "resource", part), "text", None) for part in result.content]
    lines = [_label(part) if text is None else text for part, text in zip(result.content, texts, strict=True)]
    if result.structured_content is not None and not any(texts):
        lines = [*filter(None, lines), json.dumps(result.structured_content, ensure_ascii=False)]
    return joined_texts(lines)


def _label(part: Any) -> str:
    """For a part that is not text. A model that cannot see is told that there was an image."""
    if part.type == "image" and not images().refusal:
        return stored({"data": part.data}).mark
    uri = getattr(getattr(part, "resource", part), "uri", None)
    return f"[{part.type} {uri}]" if uri else f"[{part.type}]"
