"""An MCP server with state, which pages its tools by an empty cursor and answers with any error code."""

import itertools
import json
import sys

PAGES = {None: ("count", {"nextCursor": ""}), "": ("fail", {})}
counter = itertools.count(1)


def answer(method, given):
    if method == "initialize":
        about = {"name": "paging", "version": "1"}
        return {
            "result": {"protocolVersion": "2025-06-18", "capabilities": {"tools": {}}, "serverInfo": about}
        }
    if method == "tools/list":
        name, more = PAGES[given.get("cursor")]
        return {"result": {"tools": [{"name": name, "inputSchema": {"type": "object"}}], **more}}
    if method == "tools/call" and given["name"] == "count":
        return {"result": {"content": [{"type": "text", "text": str(next(counter))}]}}
    return {"error": {"code": given.get("arguments", {}).get("code", -32601), "message": "not today"}}


if __name__ == "__main__":
    for request in map(json.loads, sys.stdin):
        if "id" in request:
            reply = {
                "jsonrpc": "2.0",
                "id": request["id"],
                **answer(request["method"], request.get("params", {})),
            }
            print(json.dumps(reply), flush=True)
