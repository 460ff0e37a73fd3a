"""Plays one episode of a `verifiers` environment, for the row on standard input, and prints its reward.

It knows nothing of CERO, and runs in a virtual environment of its own, which has verifiers==0.4.0:

    cero-train --config tiny.yaml 'environment.agent={command: [VENV/bin/python, examples/verifiers_agent.py]}' \
        rollout.max_new_tokens=24 data.max_prompt_tokens=96
"""

import asyncio
import json
import os
import sys
from typing import Any

import verifiers.v1 as vf
from openai import AsyncOpenAI
from verifiers.v1.dialects.chat import message_to_wire

__all__ = ["Chat", "Sums", "TryAgain"]  # where verifiers looks for an environment's parts
TRIES = 3


class SumData(vf.TaskData):
    answer: str


class Sum(vf.Task[SumData, vf.State, vf.TaskConfig]):
    def is_right(self, reply: str) -> bool:
        return reply.strip() == self.data.answer

    @vf.reward
    async def close_and_soon(self, trace: vf.Trace) -> float:
        if not trace.last_reply.isdecimal():
            return 0.0
        return 1 / (1 + abs(int(trace.last_reply) - int(self.data.answer))) / trace.num_turns


class Sums(vf.Taskset[Sum, vf.TasksetConfig]):
    def load(self) -> list[Sum]:
        return [
            Sum(SumData(prompt=row["prompt"], answer=row["answer"])) for row in map(json.loads, sys.stdin)
        ]


class TryAgain(vf.Env[vf.SingleAgentEnvConfig]):
    """After a wrong answer it asks again."""

    async def run(self, task: Sum, agents: vf.Agents) -> None:
        async with agents.agent.interaction(task) as talk:
            said = await talk.turn()
            while not (said.terminated or task.is_right(said.last_reply) or talk.trace.num_turns == TRIES):
                said = await talk.turn(task.data.prompt)


class Chat(vf.Harness[vf.HarnessConfig]):
    """One call of the model a turn. The harnesses that come with verifiers install packages when they start."""

    SUPPORTS_RESUME, EXECUTES_CODE, NEEDS_CONTAINER = True, False, False

    async def launch(
        self, ctx: Any, trace: Any, runtime: Any, endpoint: str, secret: str, mcp_urls: Any, data: SumData
    ) -> vf.ProgramResult:
        said = [vf.UserMessage(content=data.prompt)] if isinstance(data.prompt, str) else data.prompt
        async with AsyncOpenAI(base_url=endpoint, api_key=secret) as client:
            await client.chat.completions.create(model=ctx.model, messages=list(map(message_to_wire, said)))
        return vf.ProgramResult(exit_code=0, stdout="", stderr="")


async def play() -> float:
    # Left to its defaults, verifiers would use its makers' hosted model and sandboxes.
    client = vf.EvalClientConfig(base_url=os.environ["OPENAI_BASE_URL"], api_key_var="OPENAI_API_KEY")
    config = vf.SingleAgentEnvConfig(taskset={"id": __name__}, agent={"runtime": {"type": "subprocess"}})
    model = vf.ModelContext(os.environ["OPENAI_MODEL"], client, vf.SamplingConfig(max_tokens=8))
    environment = vf.load_environment(config)
    [task] = environment.taskset
    async with environment.serving():
        episode = await environment.run_episode(task, model)
    # verifiers records a failure, and its reward of 0 would be taken for the model's.
    if not episode.ok:
        errors = [*episode.errors, *(error for trace in episode.traces for error in trace.errors)]
        print(*(f"{error.type}: {error.message}" for error in errors), sep="; ", file=sys.stderr)
        sys.exit(os.EX_TEMPFAIL)
    return episode.traces[0].reward


if __name__ == "__main__":
    print(json.dumps({"reward": asyncio.run(play())}))
