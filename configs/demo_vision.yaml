# SmolVLM-256M-Instruct learns to count the circles in a drawing, in minutes on two CPU cores.
output_dir: runs/demo_vision
model:
  path: HuggingFaceTB/SmolVLM-256M-Instruct
  image_processor: {do_image_splitting: false}   # one tile of 64 tokens, in the place of 17
data: {train: "builtin:shapes", instruction: ""}
allocator: {name: uniform, group_size: 4, budget: 1024}
rollout: {max_new_tokens: 12, cpu_kv_cache_gib: 0.5, gpu_memory_utilization: 0.2, cuda_graphs: false}
reward: {function: "cero.builtin_tasks.shapes:names_the_number", score_truncated: true}
optimizer: {lr: 1e-5, warmup_steps: 2}   # at twice this, a run can collapse onto few answers
learner: {micro_batch_tokens: 8192}
trainer: {batch_rollouts: 64}
eval: {sets: ["held_out=builtin:shapes"], samples: 4, every_steps: 8}
checkpoint: {every_steps: null, keep: 1}
