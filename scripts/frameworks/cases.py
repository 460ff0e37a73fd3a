"""The frameworks that `make agents-test` trains, and the manual's table of them."""

from dataclasses import dataclass

NUMBER = r"\d{6}"
TICKET = rf"\[{NUMBER}\] Ticket\(number={NUMBER}, state='(open|closed)'\)"
SHARED_VENV = "frameworks"


@dataclass(frozen=True)
class Case:
    name: str  # of the framework's package
    version: str
    program: str
    uses: str
    needs: str
    answer: str  # a pattern for each episode's answer, which its program makes of what the framework parsed
    calls: int  # of the model, in each episode
    traces: int
    others: tuple[str, ...] = ()  # further packages to install
    venv: str = SHARED_VENV
    rewards: tuple[str, ...] = ()  # beside the one that every task has

    @property
    def requirements(self) -> list[str]:
        return [f"{self.name}=={self.version}", *self.others]


ANTHROPIC = Case(
    "anthropic",
    "2.25.0",
    "scripts/frameworks/with_anthropic.py",
    uses="Messages API, streaming, a strict tool",
    needs="Nothing",
    answer=rf"\[{NUMBER}\] end_turn: {NUMBER}",
    calls=2,
    traces=1,
)
DSPY = Case(
    "dspy",
    "3.5.1",
    "scripts/frameworks/with_dspy.py",
    uses="Responses API, JSON mode after a malformed reply",
    needs="`dspy.LM(..., cache=False)`",
    answer=rf"\{{'number': {NUMBER}\}}",
    calls=2,
    traces=2,
)
LANGGRAPH = Case(
    "langgraph",
    "1.3.6",
    "scripts/frameworks/with_langgraph.py",
    uses="Chat completions, a strict tool, a JSON schema for `response_format`",
    needs="Nothing",
    answer=TICKET,
    calls=3,
    traces=2,
    others=("langchain-openai==1.8.11",),
)
MINI_SWE_AGENT = Case(
    "mini-swe-agent",
    "2.4.6",
    "scripts/frameworks/with_mini_swe_agent.py",
    uses="Chat completions through LiteLLM, a `bash` tool",
    needs='`cost_tracking="ignore_errors"`, and a sandbox for its commands',
    answer=rf"\['hello', 'hello'\] \['{NUMBER}'\]",
    calls=3,
    traces=2,
    others=("litellm==1.113.5",),
)
OPENAI_AGENTS = Case(
    "openai-agents",
    "0.28.0",
    "scripts/frameworks/with_openai_agents.py",
    uses="Responses API, a strict tool, a JSON schema for `output_type`",
    needs="Nothing",
    answer=TICKET,
    calls=2,
    traces=1,
    others=("openai==3.77.0",),
)
PYDANTIC_AI = Case(
    "pydantic-ai-slim",
    "2.85.0",
    "scripts/frameworks/with_pydantic_ai.py",
    uses="Responses API, a strict tool, a JSON schema for `NativeOutput`",
    needs="Nothing",
    answer=TICKET,
    calls=2,
    traces=1,
    others=("pydantic-ai-slim[openai]",),
)
SMOLAGENTS = Case(
    "smolagents",
    "1.26.0",
    "scripts/frameworks/with_smolagents.py",
    uses="Chat completions, a required tool call in `ToolCallingAgent`",
    needs="Nothing",
    answer=f"final_answer final_answer: {NUMBER} {NUMBER}",
    calls=2,
    traces=2,
)
VERIFIERS = Case(
    "verifiers",
    "0.4.0",
    "examples/verifiers_agent.py",
    uses="Chat completions, its environment's own reward",
    needs="A virtual environment of its own",
    answer=NUMBER,
    calls=3,
    traces=1,
    venv="verifiers",
    rewards=("environment",),
)
CASES = [ANTHROPIC, DSPY, LANGGRAPH, MINI_SWE_AGENT, OPENAI_AGENTS, PYDANTIC_AI, SMOLAGENTS, VERIFIERS]


def table() -> str:
    """As docs/guides/agents.md shows it."""
    lines = ["| Framework | Uses | Needs, beyond the model's address |", "| --- | --- | --- |"]
    for case in CASES:
        lines.append(f"| [`{case.name}`](../../{case.program}) {case.version} | {case.uses} | {case.needs} |")
    return "\n".join(lines) + "\n"
