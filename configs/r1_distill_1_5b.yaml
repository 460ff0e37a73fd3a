# DeepSeek-R1-Distill-Qwen-1.5B, for 4 GPUs of 80 GB.
extends: qwen3_4b.yaml
output_dir: runs/r1_distill_1_5b
model:
  path: deepseek-ai/DeepSeek-R1-Distill-Qwen-1.5B
allocator:
  eta: 0.002                  # paper
rollout:
  max_new_tokens: 8192        # assumption
  gpu_memory_utilization: 0.7
