output_dir: tasks
model: {path: model, dtype: float32}
tasks:
  asking: {data: {train: rows.jsonl, instruction: ""}, environment: {agent: "shop:agent"}}
allocator: {name: uniform, group_size: 2, budget: 16}
rollout: {max_new_tokens: 6, engine: transformers}
trainer: {batch_rollouts: 8, max_steps: 1}
