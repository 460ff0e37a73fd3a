# A small model finds its way through a maze. maze_grpo.yaml, maze_reuse.yaml and maze_learned.yaml add methods.
output_dir: runs/maze
model: {path: "builtin:maze", dtype: float32}
data: {train: "builtin:maze", instruction: ""}
allocator: {budget: 8000}
rollout: {max_new_tokens: 25, cpu_kv_cache_gib: 0.1, gpu_memory_utilization: 0.1, cuda_graphs: false}
reward: {function: "cero.builtin_tasks.maze:solved"}
optimizer: {lr: 5e-4, schedule: linear, warmup_steps: 3}
trainer: {batch_rollouts: 64}
eval: {sets: ["held_out=builtin:maze"], samples: 16}
checkpoint: {every_steps: 50}
