# SmolLM2-135M-Instruct learns to add, in minutes on two CPU cores.
output_dir: runs/demo
model: {path: HuggingFaceTB/SmolLM2-135M-Instruct}
data:
  train: arithmetic
  instruction: ""
  arithmetic: {largest_operands: [9, 30, 99, 999], train_size: 48, eval_size: 48}
allocator: {epochs: 4}
rollout: {max_new_tokens: 24, cpu_kv_cache_gib: 0.5, gpu_memory_utilization: 0.2, cuda_graphs: false}
# The last number counts, also in a response that was truncated.
reward: {answer_format: any, score_truncated: true}
optimizer: {lr: 1e-5, warmup_steps: 2}
learner: {micro_batch_tokens: 1024, logit_chunk_tokens: 512}
trainer: {batch_rollouts: 64}
eval: {sets: [arithmetic], samples: 4, every_steps: 12}
checkpoint: {every_steps: 12, keep: 1}
