"""A tool loop on Anthropic's SDK. It streams, as coding agents do."""

import json
import os
import sys
from typing import Any

from anthropic import Anthropic

LOOK_UP: Any = {
    "name": "look_up",
    "description": "Gives a ticket's state.",
    "input_schema": {"type": "object", "properties": {"number": {"type": "integer"}}, "required": ["number"]},
    "strict": True,
}

client, model = Anthropic(), os.environ["ANTHROPIC_MODEL"]
messages, looked_up = json.load(sys.stdin)["messages"], []
while True:
    with client.messages.stream(model=model, max_tokens=256, tools=[LOOK_UP], messages=messages) as stream:
        reply = stream.get_final_message()
    if reply.stop_reason != "tool_use":
        break
    calls = [block for block in reply.content if block.type == "tool_use"]
    looked_up += [call.input["number"] for call in calls]
    results = [{"type": "tool_result", "tool_use_id": call.id, "content": "open"} for call in calls]
    messages += [{"role": "assistant", "content": reply.content}, {"role": "user", "content": results}]

words = "".join(block.text for block in reply.content if block.type == "text")
print(json.dumps({"answer": f"{looked_up} {reply.stop_reason}: {words}"}))
