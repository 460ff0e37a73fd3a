# SmolLM2-135M-Instruct learns to add in three stages: from 32 worked sums, from SmolLM2-360M-Instruct, and from rewards.
extends: demo.yaml
output_dir: runs/demo_teacher
data:
  # With these two examples before the question, the teacher adds well.
  example: ["What is 12 + 7?", "12 + 7 = 19", "What is 48 + 35?", "48 + 35 = 83"]
  system_prompt: ""
  arithmetic: {largest_operands: [999], train_size: 1024, eval_size: 128}
sft: {data: "builtin:worked_sums", batch_examples: 8, held_out: 0.125}
teacher: {path: HuggingFaceTB/SmolLM2-360M-Instruct, share: 0.4, lr: 3e-5, updates: 1, check_problems: 16}
allocator: {name: uniform, group_size: 4, budget: 1600}
rollout: {max_new_tokens: 20}
eval: {samples: 2, every_steps: null}
