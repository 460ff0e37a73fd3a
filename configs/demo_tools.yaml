# SmolLM2-135M-Instruct learns to multiply with a calculator, on two CPU cores.
extends: demo.yaml
output_dir: runs/demo_tools
data:
  example: ["What is 512 * 347?", "calc(512*347)", "177664", "The answer is 177664."]
  arithmetic: {operation: product, largest_operands: [999], train_size: 256, eval_size: 64}
# Its chat template knows no tools, so calls are plain text.
environment: {tools: [calc], calls: plain, max_turns: 2, max_turn_tokens: 20}
allocator: {name: uniform, budget: 512}
rollout: {max_new_tokens: 64}
reward: {score_truncated: false}
trainer: {batch_rollouts: 32}
eval: {samples: 2, every_steps: null}
