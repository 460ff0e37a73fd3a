# SmolLM2-135M-Instruct adds four digits in three written steps.
extends: demo.yaml
model: {dtype: float32}
data: {system_prompt: ""}
allocator: {name: uniform, budget: 2560}
rollout: {engine: vllm, max_new_tokens: 28}
reward: {function: "benchmarks.clock.totals:every_step_right", score_truncated: false}
optimizer: {warmup_steps: 0}
eval: {samples: 1, temperature: 1.0, top_p: 1.0, every_steps: 2}
checkpoint: {every_steps: null}
