# Qwen3-4B-Instruct, for 4 GPUs of 80 GB.
extends: qwen3_4b.yaml
output_dir: runs/qwen3_4b_instruct
model:
  path: Qwen/Qwen3-4B-Instruct-2507   # assumption: the paper names no release
rollout:
  max_new_tokens: 8192                # assumption
