"""An MCP server with every kind of result. `--http` serves on a free loopback port, which it prints."""

import asyncio
import json
import os
import socket
import sys
import time
from pathlib import Path

from mcp import MCPError
from mcp.server.mcpserver import MCPServer
from mcp.types import INTERNAL_ERROR, INVALID_PARAMS, CallToolResult, EmbeddedResource, TextResourceContents

TOKEN = "open-sesame-please"


class Shelf(MCPServer):
    async def list_tools(self):
        await asyncio.sleep(600 * ("--mute" in sys.argv))
        return await super().list_tools()


server = Shelf("shelf", log_level="CRITICAL")


@server.tool()
def count() -> CallToolResult:
    """Counts the jars."""
    return CallToolResult(content=[], structured_content={"jars": 14})


@server.tool()
def label() -> CallToolResult:
    """Reads the label."""
    text = TextResourceContents(uri="shelf://label", text="14 jars")
    return CallToolResult(content=[EmbeddedResource(type="resource", resource=text)])


@server.tool()
def refuse(internal: bool) -> str:
    """Raises a protocol error."""
    raise MCPError(
        INTERNAL_ERROR if internal else INVALID_PARAMS, f"no shelf for {os.environ.get('API_KEY')}"
    )


@server.tool()
def started_with() -> str:
    """Gives the server's arguments."""
    return json.dumps(sys.argv[1:])


@server.tool()
async def dust(seconds: float, mark: str = "") -> str:
    """Holds up the whole server."""
    if mark:
        Path(mark).touch()
    time.sleep(seconds)
    return "clean"


def serve_http():
    import uvicorn
    from starlette.responses import Response

    app, met = server.streamable_http_app(), set()

    async def guarded(scope, receive, send):
        allowed = (
            scope["type"] != "http" or (b"authorization", f"Bearer {TOKEN}".encode()) in scope["headers"]
        )
        # Like the reference server, it answers 400 to a client that it has not met.
        met.update(value for name, value in scope.get("headers", ()) if name == b"mcp-method")
        status = 401 if not allowed else 400 if met == {b"tools/call"} else 0
        await (Response(status_code=status) if status else app)(scope, receive, send)

    listening = socket.create_server(("127.0.0.1", int(os.environ.get("PORT", "0"))))
    print(listening.getsockname()[1], flush=True)
    uvicorn.Server(uvicorn.Config(guarded, log_level="critical")).run([listening])


if __name__ == "__main__":
    serve_http() if "--http" in sys.argv else server.run()
