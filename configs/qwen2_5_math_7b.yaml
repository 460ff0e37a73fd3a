# Qwen2.5-Math-7B, for 8 GPUs of 80 GB. Its chat template adds a system prompt that asks for a box, while the
# data asks for an Answer: line. Both score. To remove that prompt, set data.system_prompt="".
extends: qwen3_4b.yaml
output_dir: runs/qwen2_5_math_7b
model:
  path: Qwen/Qwen2.5-Math-7B
rollout:
  max_new_tokens: 3072        # assumption; with 1,024 prompt tokens it fills the model's context of 4,096
  gpu_memory_utilization: 0.4 # leaves room on 4 GPUs too
