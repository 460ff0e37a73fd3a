"""A pydantic-ai agent, with a tool and `NativeOutput`."""

import json
import os
import sys
from typing import Literal

from pydantic import BaseModel
from pydantic_ai import Agent, NativeOutput


class Ticket(BaseModel):
    number: int
    state: Literal["open", "closed"]


looked_up: list[int] = []


def look_up(number: int) -> str:
    """Gives a ticket's state."""
    looked_up.append(number)
    return "open"


agent = Agent(f"openai:{os.environ['OPENAI_MODEL']}", tools=[look_up], output_type=NativeOutput(Ticket))
result = agent.run_sync(json.load(sys.stdin)["prompt"])
print(json.dumps({"answer": f"{looked_up} {result.output!r}"}))
