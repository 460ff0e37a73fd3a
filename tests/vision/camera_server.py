"""An MCP server whose tool gives an image."""

import io

import PIL.Image
from mcp.server.mcpserver import Image, MCPServer

server = MCPServer("camera", log_level="CRITICAL")


@server.tool(structured_output=False)
def look(where: str) -> list:
    """Takes a photo."""
    file = io.BytesIO()
    PIL.Image.new("RGB", (20, 20), where).save(file, "PNG")
    return ["x" * 10_000, Image(data=file.getvalue(), format="png"), "done"]


if __name__ == "__main__":
    server.run()
