"""LangGraph's ReAct agent, with a tool and a `response_format`."""

import json
import os
import sys
from typing import Literal

from langchain_core.tools import tool
from langchain_openai import ChatOpenAI
from langgraph.prebuilt import create_react_agent
from pydantic import BaseModel


class Ticket(BaseModel):
    number: int
    state: Literal["open", "closed"]


looked_up: list[int] = []


@tool
def look_up(number: int) -> str:
    """Gives a ticket's state."""
    looked_up.append(number)
    return "open"


model = ChatOpenAI(model=os.environ["OPENAI_MODEL"]).bind_tools([look_up], strict=True)
agent = create_react_agent(model, [look_up], response_format=Ticket)
result = agent.invoke({"messages": json.load(sys.stdin)["messages"]})
print(json.dumps({"answer": f"{looked_up} {result['structured_response']!r}"}))
