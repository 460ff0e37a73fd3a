"""An agent on `openai-agents` that multiplies with a calculator. It knows nothing of CERO.

Train it:  cero-train --config examples/agent.yaml
Run it:    OPENAI_BASE_URL=... OPENAI_API_KEY=... python examples/agent.py MODEL "What is 37 * 421?"
"""

import asyncio
import math
import os
import sys
from typing import Any

from agents import Agent, ModelSettings, OpenAIResponsesModel, RunConfig, Runner, function_tool
from openai import AsyncOpenAI, DefaultAsyncHttpxClient

EXAMPLE: list[Any] = [
    {"role": "user", "content": "What is 512 * 347?"},
    {"type": "function_call", "call_id": "example01", "name": "calc", "arguments": '{"product": "512*347"}'},
    {"type": "function_call_output", "call_id": "example01", "output": "177664"},
    {"role": "assistant", "content": "The answer is 177664."},
]
# Shared by all episodes, since making one reads the system's certificates.
CONNECTIONS = DefaultAsyncHttpxClient()


@function_tool
async def calc(product: str) -> str:
    """Multiplies whole numbers."""
    return str(math.prod(int(factor) for factor in product.split("*")))


async def solve(base_url: str, api_key: str, model: str, prompt: str) -> str:
    client = AsyncOpenAI(base_url=base_url, api_key=api_key, http_client=CONNECTIONS)
    agent = Agent(
        name="Multiplier",
        model=OpenAIResponsesModel(model, client),
        model_settings=ModelSettings(max_tokens=24),
        tools=[calc],
    )
    question = [*EXAMPLE, {"role": "user", "content": prompt}]
    result = await Runner.run(agent, question, max_turns=2, run_config=RunConfig(tracing_disabled=True))
    return str(result.final_output)


if __name__ == "__main__":
    print(asyncio.run(solve(os.environ["OPENAI_BASE_URL"], os.environ["OPENAI_API_KEY"], *sys.argv[1:])))
