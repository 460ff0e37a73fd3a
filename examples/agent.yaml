# SmolLM2-135M-Instruct learns to multiply inside an openai-agents program, on two CPU cores.
# Install openai-agents, and run it from the checkout: cero-train --config examples/agent.yaml
extends: demo.yaml
output_dir: runs/agent
data:
  max_prompt_tokens: 256
  arithmetic: {operation: product, largest_operands: [999], train_size: 256, eval_size: 64}
# Its chat template knows no tools, so the endpoint writes and reads calls as plain text.
environment: {agent: "examples.agent:solve", calls: plain}
allocator: {name: uniform, budget: 512}
rollout: {max_new_tokens: 64}
reward: {score_truncated: false}
trainer: {batch_rollouts: 32}
eval: {samples: 2, every_steps: null}
