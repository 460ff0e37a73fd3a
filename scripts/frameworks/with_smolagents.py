"""smolagents' `ToolCallingAgent`, which requires a tool call in every reply."""

import json
import os
import sys

from smolagents import LogLevel, OpenAIModel, ToolCallingAgent

agent = ToolCallingAgent([], OpenAIModel(os.environ["OPENAI_MODEL"]), verbosity_level=LogLevel.OFF)
first = agent.run(json.load(sys.stdin)["prompt"])
# This call carries the first, as smolagents rewrites it.
second = agent.run("Find another.", reset=False)
called = [call.name for step in agent.memory.steps for call in getattr(step, "tool_calls", None) or []]
print(json.dumps({"answer": f"{' '.join(called)}: {first} {second}"}))
