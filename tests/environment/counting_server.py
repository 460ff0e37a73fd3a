"""An MCP server with state."""

import itertools
import os
from pathlib import Path

from mcp.server.mcpserver import MCPServer

server, counter = MCPServer("counting"), itertools.count(1)


@server.tool()
def count(mode: str = "") -> str:
    """Counts its calls."""
    if mode == "raise":
        raise ValueError("no")
    if mode == "die once" and not (mark := Path(os.environ["MARK"])).exists():
        mark.touch()
        os._exit(1)
    return str(next(counter))


if __name__ == "__main__":
    server.run()
