# The paper's Qwen3-4B set-up under cero_learned, with reuse that never fades. NOT YET RUN ON A GPU.
# The learner makes five updates a step in place of one, so this is for where generation is most of the time.
extends: qwen3_4b_learned.yaml
output_dir: runs/qwen3_4b_replay
allocator:
  learned: {hardness: 2}
reuse:
  updates: 4
  memory_mib: 4096  # on each rank and in each checkpoint: about 300,000 responses of 1,500 tokens
