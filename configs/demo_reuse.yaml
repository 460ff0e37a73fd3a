# SmolLM2-360M-Instruct learns to name the largest of three digits, on few rollouts. It takes minutes on two CPU cores.
# For plain GRPO at the same learning rate, which is its best, add: reuse.auto=false output_dir=runs/demo_grpo
output_dir: runs/demo_reuse
model: {path: HuggingFaceTB/SmolLM2-360M-Instruct}
data:
  train: builtin:largest
  instruction: ""
  system_prompt: ""
  example: ["Largest digit: 729", "9", "Largest digit: 816", "8", "Largest digit: 364", "6"]
reuse: {auto: true}
allocator: {name: uniform, budget: 256}
rollout: {max_new_tokens: 3, cpu_kv_cache_gib: 0.5, gpu_memory_utilization: 0.2, cuda_graphs: false}
reward: {function: "cero.builtin_tasks.digits:exact"}
optimizer: {lr: 1e-5, warmup_steps: 2}
learner: {micro_batch_tokens: 4096}
trainer: {batch_rollouts: 32}
eval: {sets: ["held_out=builtin:largest"], samples: 4, every_steps: 4}
checkpoint: {every_steps: null, keep: 1}
