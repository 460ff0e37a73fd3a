# Copying the digits is right one time in six.
output_dir: runs/sorting
model: {path: HuggingFaceTB/SmolLM2-135M-Instruct, dtype: float32}
data:
  instruction: ""
  system_prompt: ""
  example: ["Sort: 729", "279", "Sort: 816", "168", "Sort: 643", "346"]
allocator: {name: uniform}
rollout: {max_new_tokens: 6, cpu_kv_cache_gib: 0.5}
reward: {function: "cero.builtin_tasks.digits:exact"}
optimizer: {warmup_steps: 2}
learner: {micro_batch_tokens: 4096}
trainer: {batch_rollouts: 32}
eval: {samples: 4}
checkpoint: {every_steps: null, keep: 1}
