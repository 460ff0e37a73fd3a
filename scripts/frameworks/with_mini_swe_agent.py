"""mini-swe-agent in a temporary folder, where only a few harmless commands run."""

import json
import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from minisweagent.agents.default import DefaultAgent
from minisweagent.environments.local import LocalEnvironment
from minisweagent.models.litellm_model import LitellmModel

ALLOWED = ("ls", "cat note.txt", "echo COMPLETE_TASK_AND_SUBMIT_FINAL_OUTPUT")


class Confined(LocalEnvironment):
    """What the model wrote reaches the shell only if it is one of the allowed commands, letter for letter."""

    def execute(self, action: dict[str, Any]) -> dict[str, Any]:
        if action["command"] not in ALLOWED:
            return {"output": f"Only these run: {', '.join(ALLOWED)}", "returncode": 1, "exception_info": ""}
        return super().execute({"command": action["command"]})


with TemporaryDirectory() as folder:
    Path(folder, "note.txt").write_text("hello")
    agent = DefaultAgent(
        LitellmModel(model_name=f"openai/{os.environ['OPENAI_MODEL']}", cost_tracking="ignore_errors"),
        Confined(cwd=folder),
        system_template="You work in a shell.",
        instance_template="{{ task }}",
        step_limit=3,
    )
    agent.run(json.load(sys.stdin)["prompt"])

extras = [message.get("extra", {}) for message in agent.messages]
outputs = [extra["raw_output"] for extra in extras if "raw_output" in extra]
# It takes a reply without a call for a mistake, and keeps it beside its complaint.
words = [
    extra["response"]["choices"][0]["message"]["content"] for extra in extras if "interrupt_type" in extra
]
print(json.dumps({"answer": f"{outputs} {words}"}))
