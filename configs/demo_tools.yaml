# SmolLM2-135M-Instruct learns to multiply with a calculator, on two CPU cores.
extends: demo.yaml
output_dir: runs/demo_tools
data:
  example: ["What is 12 * 34?", "calc(12*34)", "408", "The answer is 408."]
  arithmetic: {operation: product, largest_operands: [999], train_size: 256, eval_size: 64}
# Its chat template knows no tools, so calls are plain text.
environment: {tools: [calc], calls: plain, max_turns: 2, max_turn_tokens: 20}
allocator: {name: uniform, budget: 512}
rollout: {max_new_tokens: 64}
reward: {score_truncated: false}
trainer: {batch_rollouts: 32}
eval: {samples: 2, every_steps: null}
