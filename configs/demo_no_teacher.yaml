# The task of demo_teacher.yaml, under rewards alone.
extends: demo.yaml
output_dir: runs/demo_no_teacher
data:
  # With these two examples before the question, the teacher adds well.
  example: ["What is 12 + 7?", "12 + 7 = 19", "What is 48 + 35?", "48 + 35 = 83"]
  system_prompt: ""
  arithmetic: {largest_operands: [999], train_size: 1024, eval_size: 128}
allocator: {name: uniform, group_size: 4, budget: 1600}
rollout: {max_new_tokens: 20}
eval: {samples: 2, every_steps: null}
