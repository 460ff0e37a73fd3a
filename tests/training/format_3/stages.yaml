output_dir: unbroken
model: {path: model, dtype: float32}
data: {train: rows.jsonl, instruction: ""}
sft: {data: shown.jsonl, epochs: 2, batch_examples: 2, lr: 1e-3, held_out: 0.2}
teacher: {path: teacher, share: 0.5, updates: 1, check_problems: 0}
environment: {tools: ["shop:price"], calls: plain, max_turns: 2, exact: true}
reward: {function: "shop:starts_plainly", score_truncated: true}
reuse: {auto: true}
allocator: {budget: 64}
rollout: {max_new_tokens: 6, engine: transformers}
optimizer: {lr: 1e-3}
trainer: {batch_rollouts: 16}
eval: {sets: [test.jsonl], samples: 2}
checkpoint: {keep: 1}
