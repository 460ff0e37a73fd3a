"""An MCP server with state."""

import asyncio
import itertools
import os
import time
from pathlib import Path

from mcp.server.mcpserver import MCPServer

server, counter = MCPServer("counting"), itertools.count(1)


@server.tool()
async def count(mode: str = "") -> str:
    """Counts its calls."""
    if mode == "raise":
        raise ValueError("no")
    if mode == "dawdle":
        await asyncio.sleep(600)
    if mode == "block once" and not (mark := Path(os.environ["MARK"] + "2")).exists():
        mark.touch()
        time.sleep(600)
    if mode == "die once" and not (mark := Path(os.environ["MARK"])).exists():
        mark.touch()
        os._exit(1)
    return str(next(counter))


if __name__ == "__main__":
    server.run()
