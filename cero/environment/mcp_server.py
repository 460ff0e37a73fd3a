"""The tools of an MCP server, which is started over stdio."""

import asyncio
import shlex
import sys
from functools import partial
from typing import Any

from cero.config.environment import McpServer
from cero.environment.tools import BadCallError, Tool
from cero.errors import ToolUnavailableError, UserError

START_SECONDS = 120


class Server:
    """It starts at its first use, and again if it has died or is stuck."""

    def __init__(self, config: McpServer, seconds: float) -> None:
        self._config, self._seconds = config, seconds
        self._client: asyncio.Future[Any] | None = None
        self._keepers: dict[asyncio.Task[None], asyncio.Event] = {}

    async def schemas(self) -> list[dict[str, Any]]:
        try:
            client = await self._connected()
        except ImportError as error:
            raise UserError(
                "an MCP server needs the mcp package. Install it with the `tools` extra."
            ) from error
        except ToolUnavailableError as error:
            raise UserError(f"{error}. Check the command by running it yourself.") from error
        pages = [await client.list_tools()]
        while pages[-1].next_cursor:
            pages.append(await client.list_tools(cursor=pages[-1].next_cursor))
        return [
            {"name": tool.name, "description": tool.description or "", "parameters": tool.input_schema}
            for page in pages
            for tool in page.tools
        ]

    def tool(self, schema: dict[str, Any]) -> Tool:
        return Tool(schema, partial(self._call, schema["name"]), limits_itself=True)

    async def close(self) -> None:
        for stop in self._keepers.values():
            stop.set()
        await asyncio.gather(*self._keepers)
        self._client, self._keepers = None, {}

    async def _call(self, name: str, /, **arguments: Any) -> str:
        from mcp import MCPError
        from mcp.types import CONNECTION_CLOSED

        client, connection = await self._connected(), self._client
        try:
            async with asyncio.timeout(self._seconds):
                result = await client.call_tool(name, arguments)
        except TimeoutError:
            if await self._answers(client):
                raise BadCallError(f"the call took longer than {self._seconds:g} seconds") from None
            raise self._lost(connection, "is stuck") from None
        except MCPError as error:
            if error.code != CONNECTION_CLOSED:
                raise BadCallError(error.message) from error
            raise self._lost(connection, "has died") from error
        text = "\n".join(getattr(part, "text", f"[{part.type}]") for part in result.content)
        if result.is_error:
            raise BadCallError(text)
        return text

    async def _answers(self, client: Any) -> bool:
        from mcp import MCPError

        try:
            await asyncio.wait_for(client.session.list_tools(), self._seconds)
        except (TimeoutError, MCPError):
            return False
        return True

    def _lost(self, connection: object, how: str) -> ToolUnavailableError:
        if self._client is connection:  # another call may have started it anew already
            self._client = None
            for stop in self._keepers.values():
                stop.set()
        return ToolUnavailableError(f"the MCP server `{shlex.join(self._config.mcp)}` {how}")

    async def _connected(self) -> Any:
        if self._client is None:
            from mcp import StdioServerParameters

            command, *arguments = self._config.mcp
            parameters = StdioServerParameters(command=command, args=arguments, env=self._config.env)
            self._client, stop = asyncio.get_running_loop().create_future(), asyncio.Event()
            self._keepers[asyncio.create_task(self._keep(parameters, self._client, stop))] = stop
        return await asyncio.shield(self._client)

    async def _keep(self, parameters: Any, client: asyncio.Future[Any], stop: asyncio.Event) -> None:
        """The library wants a connection opened and closed by one task."""
        from mcp import Client, stdio_client

        try:
            async with (
                asyncio.timeout(max(START_SECONDS, self._seconds)) as start,
                Client(stdio_client(parameters, sys.__stderr__ or sys.stderr)) as connected,
            ):
                start.reschedule(None)
                client.set_result(connected)
                await stop.wait()
        except Exception as error:
            if client.done():
                raise
            while isinstance(error, ExceptionGroup):
                error = error.exceptions[0]
            self._client = None
            command = shlex.join(self._config.mcp)
            client.set_exception(ToolUnavailableError(f"the MCP server `{command}` did not start: {error!r}"))
