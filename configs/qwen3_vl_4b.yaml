# Qwen3-VL-4B-Instruct on Geometry3K, for 4 GPUs of 80 GB. NOT YET RUN ON A GPU, and neither the model nor the data set
# has been downloaded. Every value is an assumption. The vision tower stays frozen.
extends: qwen3_4b.yaml
output_dir: runs/qwen3_vl_4b
model:
  path: Qwen/Qwen3-VL-4B-Instruct
data:
  train: hiyouga/geometry3k
  max_prompt_tokens: 1536     # an image of 768 × 768 pixels takes 576
  lost_backslashes: null
allocator:
  epochs: 15
trainer:
  batch_rollouts: 1024
rollout:
  max_new_tokens: 2048
eval:
  sets: ["geometry3k=hiyouga/geometry3k?split=test"]
  samples: 4
