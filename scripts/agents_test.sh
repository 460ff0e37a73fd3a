#!/usr/bin/env bash
# Trains the tiny model on vLLM with a verifiers environment as the agent. That is installed under build/,
# since it needs other versions of some packages than CERO does.
#
#   scripts/agents_test.sh VENV
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
bin=$(cd "${1:?usage: agents_test.sh VENV}/bin" && pwd)
own=$root/build/verifiers

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

[[ -x $bin/uv ]] || fail "$1 has no uv to install with. Run make setup."
[[ -x $own/bin/python ]] || "$bin/uv" venv --quiet --python "$bin/python" "$own"
# Each episode imports it anew, so byte-compiling pays at once.
"$bin/uv" pip install --quiet --python "$own/bin/python" --system-certs --compile-bytecode \
    ${PIP_INDEX_URL:+--default-index "$PIP_INDEX_URL"} 'verifiers==0.4.0'

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
cp "$root/examples/verifiers_agent.py" .
# The tiny model knows the first. The second's answer is wrong, so it takes every turn, and guesses earn unequal rewards.
printf '{"prompt": "What is %s?", "answer": "%s"}\n' '2 + 3' 5 '587 + 346' 0 >sums.jsonl
cat >run.yaml <<END
extends: tiny.yaml
output_dir: run
data: {train: sums.jsonl, max_prompt_tokens: 96}
environment:
  agent: {command: ["$own/bin/python", verifiers_agent.py], env: {HOME: "$scratch"}}
  retries: 0
allocator: {name: uniform, group_size: 2, budget: 8}
rollout: {engine: vllm, max_new_tokens: 24}
trainer: {batch_rollouts: 4}
eval: {sets: []}
END
HF_HUB_OFFLINE=1 AGENTS_TEST=$scratch "$bin/cero-train" --config run.yaml

"$bin/python" - "$scratch" <<'END'
import json
import sys
from pathlib import Path

import psutil

summary = json.loads(Path("run/summary.json").read_text())
steps = list(map(json.loads, Path("run/metrics.jsonl").read_text().splitlines()))
marked = psutil.process_iter(["environ", "cmdline"], ad_value={})
left = [each.info["cmdline"] for each in marked if (each.info["environ"] or {}).get("AGENTS_TEST") == sys.argv[1]]
keys = ("reward_mean", "model_calls_mean", "traces_mean", "environment_failures", "grad_norm", "logprob_gap")
for step in steps:
    print(*(f"{key} {step[key]:.3g} " for key in keys))
checks = {
    "it sampled on vLLM": summary["rollout_engine"] == "vllm",
    "two steps used 8 rollouts": (len(steps), summary["rollouts_used"]) == (2, 8),
    "no episode failed": not any(step["environment_failures"] for step in steps),
    "episodes had several turns": all(step["model_calls_mean"] >= 2 for step in steps),
    "their calls were joined": all(step["traces_mean"] == 1 for step in steps),
    "the environment's rewards arrived": all(0 < step["reward_mean"] < 0.6 for step in steps),
    "it learned from them": any(step["grad_norm"] > 0 for step in steps),
    "the learner and the sampler agree": all(step["logprob_gap"] < 1e-4 for step in steps),
    f"no process is left {left or ''}": not left,
}
for check, holds in checks.items():
    print("ok:" if holds else "FAILED:", check)
sys.exit(not all(checks.values()))
END
