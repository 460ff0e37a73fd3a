# SmolLM2-135M-Instruct learns to fill in the output_type of an openai-agents program, on two CPU cores.
# Install openai-agents, and run these from the checkout:
#   python examples/typed_agent.py
#   cero-train --config examples/typed_agent.yaml
# Held-out accuracy rises from 29% to 81% in two minutes. The best constant answer scores 1%.
extends: demo.yaml
output_dir: runs/typed_agent
data: {train: runs/trips/train.jsonl, max_prompt_tokens: 96}
environment: {agent: "examples.typed_agent:solve"}
allocator: {name: uniform, group_size: 8, budget: 320}
rollout: {max_new_tokens: 48}
reward: {score_truncated: false}
optimizer: {lr: 2e-5}
trainer: {batch_rollouts: 32}
eval: {sets: [runs/trips/held_out.jsonl], samples: 1, every_steps: null}
