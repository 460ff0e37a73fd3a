"""An agent for the tiny model. Ranks import this."""

import asyncio
import random

from openai import AsyncOpenAI, DefaultAsyncHttpxClient

CONNECTIONS = DefaultAsyncHttpxClient()


async def solve(base_url, api_key, model, prompt):
    """It asks, goes on, branches, and begins anew: three traces of four calls."""
    client = AsyncOpenAI(base_url=base_url, api_key=api_key, http_client=CONNECTIONS)

    async def ask(*turns):
        await asyncio.sleep(random.SystemRandom().random() / 200)
        messages = [{"role": ["user", "assistant"][n % 2], "content": turn} for n, turn in enumerate(turns)]
        made = await client.chat.completions.create(
            model=model, messages=messages, max_tokens=6, temperature=0
        )
        return made.choices[0].message.content

    first = await ask(prompt)
    await ask(prompt, first, prompt)
    await ask(prompt, first, "What is 1 + 1?")
    await ask(f" {prompt}")
    return first


def last_length(completions, **_):
    return [len(completion[-1]["content"]) for completion in completions]
