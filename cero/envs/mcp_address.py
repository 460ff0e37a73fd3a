"""How an MCP server is reached, by its command or its URL, and how it is named without giving a secret away."""

import json
import shlex
import shutil
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from typing import Any

from cero.config.environment import ROW_VALUE, McpServer
from cero.credentials.masks import masked
from cero.credentials.scrubbing import scrubbing_stderr
from cero.user_code.guard import guarded


class Address:
    def __init__(self, config: McpServer, row: Mapping[str, Any]) -> None:
        self._config = config
        self._command = [ROW_VALUE.sub(lambda found: _cell(row, found[1]), part) for part in config.mcp or ()]
        self.refusal = 0  # the latest HTTP status, if it was an error. The library does not pass it on

    @property
    def name(self) -> str:
        [shown] = masked({"tools": [self._config.model_dump()]})["tools"]
        return shown["url"] or shlex.join(shown["mcp"])

    def transport(self) -> Any:
        return self._over_http(self._config.url) if self._config.url else self._over_stdio()

    @asynccontextmanager
    async def _over_stdio(self) -> AsyncIterator[Any]:
        from mcp import StdioServerParameters, stdio_client

        if not shutil.which(self._command[0], path=self._config.env.get("PATH")):
            raise FileNotFoundError(f"there is no program {self._command[0]}")
        program, *arguments = guarded(self._command)
        parameters = StdioServerParameters(command=program, args=arguments, env=self._config.env)
        with scrubbing_stderr() as stderr:
            async with stdio_client(parameters, stderr) as streams:
                yield streams

    @asynccontextmanager
    async def _over_http(self, url: str) -> AsyncIterator[Any]:
        import httpx2
        from mcp.client.streamable_http import streamable_http_client

        async def note(response: Any) -> None:
            if response.request.method == "POST":
                self.refusal = response.status_code if response.is_error else 0

        async with (
            # The caller keeps the time, and environment.concurrency bounds the connections.
            httpx2.AsyncClient(
                headers=self._config.headers,
                timeout=None,
                limits=httpx2.Limits(max_connections=None),
                event_hooks={"response": [note]},
            ) as client,
            streamable_http_client(url, http_client=client) as streams,
        ):
            yield streams


def _cell(row: Mapping[str, Any], column: str) -> str:
    if (value := row.get(column)) is None:
        raise ValueError(
            f"an MCP server's command asks for {{row.{column}}}, and the row has only {list(row)}"
        )
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=list)
