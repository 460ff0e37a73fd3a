# A very small Qwen3 that can add some of the time. It needs no download and no GPU.
output_dir: runs/tiny
model:
  path: builtin:tiny
  dtype: float32
data:
  train: arithmetic
  instruction: ""
  arithmetic: {largest_operands: [9, 30, 99, 999], train_size: 128, eval_size: 64}
allocator: {epochs: 4}
rollout: {max_new_tokens: 6, cpu_kv_cache_gib: 0.05, gpu_memory_utilization: 0.1, cuda_graphs: false}
reward: {answer_format: any}
optimizer: {lr: 1e-4, warmup_steps: 3}
trainer: {batch_rollouts: 256}
eval: {sets: [arithmetic], samples: 8, every_steps: 8}
checkpoint: {every_steps: 4}
