"""How an MCP server is reached, by its command or its URL, and how it is named without giving a secret away."""

import base64
import json
import os
import re
import shlex
import shutil
import sys
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from cero.config.environment import ROW_VALUE, McpServer

GUARD = Path(__file__).with_name("server_guard.py")
SECRET_NAME = re.compile("key|token|secret|pass|auth|credential|cookie", re.IGNORECASE)
SHORTEST_SECRET = 6  # a shorter value would be found in any text


class Address:
    def __init__(self, config: McpServer, row: Mapping[str, Any]) -> None:
        self._config, url = config, urlsplit(config.url or "")
        self._command = [ROW_VALUE.sub(lambda found: _cell(row, found[1]), part) for part in config.mcp or ()]
        self.name = shlex.join(self._command) or f"{url.scheme}://{url.netloc.rpartition('@')[2]}{url.path}"
        self.refusal = ""  # the latest HTTP status, if it was an error. The library does not pass it on
        login = f"{unquote(url.username or '')}:{unquote(url.password or '')}"
        pairs = [
            *config.env.items(),
            *config.headers.items(),
            *((name, value.partition(" ")[2]) for name, value in config.headers.items()),  # after "Bearer"
            *parse_qsl(url.query),
            *(
                ("auth", part)
                for part in (url.query, url.password or url.username or "", *login.split(":")[1:])
            ),
            ("auth", base64.b64encode(login.encode()).decode()),
        ]
        self._values = [value for _, value in pairs]
        self._keys = [value for name, value in pairs if SECRET_NAME.search(name)]

    def without_values(self, text: str) -> str:
        return _without(text, self._values)

    def without_keys(self, text: str) -> str:
        """For what the model reads, in which a setting such as a folder's path must stay."""
        return _without(text, self._keys)

    def transport(self) -> Any:
        return self._over_http(self._config.url) if self._config.url else self._over_stdio()

    def _over_stdio(self) -> Any:
        from mcp import StdioServerParameters, stdio_client

        if not shutil.which(self._command[0], path=self._config.env.get("PATH")):
            raise FileNotFoundError(f"there is no program {self._command[0]}")
        arguments = ["-I", "-S", str(GUARD), str(os.getpid()), *self._command]
        parameters = StdioServerParameters(command=sys.executable, args=arguments, env=self._config.env)
        return stdio_client(parameters, sys.__stderr__ or sys.stderr)

    @asynccontextmanager
    async def _over_http(self, url: str) -> AsyncIterator[Any]:
        import httpx2
        from mcp.client.streamable_http import streamable_http_client

        async def note(response: Any) -> None:
            if response.request.method == "POST":
                self.refusal = f" (HTTP {response.status_code})" if response.is_error else ""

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


def _without(text: str, secrets: Iterable[str]) -> str:
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= SHORTEST_SECRET:
            text = text.replace(secret, "[hidden]")
    return text
