"""An `openai-agents` agent, with a tool and an `output_type`."""

import json
import os
import sys
from typing import Literal

from agents import Agent, Runner, function_tool
from pydantic import BaseModel


class Ticket(BaseModel):
    number: int
    state: Literal["open", "closed"]


looked_up: list[int] = []


@function_tool
def look_up(number: int) -> str:
    """Gives a ticket's state."""
    looked_up.append(number)
    return "open"


agent = Agent(name="Clerk", model=os.environ["OPENAI_MODEL"], tools=[look_up], output_type=Ticket)
result = Runner.run_sync(agent, json.load(sys.stdin)["prompt"])
print(json.dumps({"answer": f"{looked_up} {result.final_output!r}"}))
