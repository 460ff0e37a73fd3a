# SmolLM2 goes on with a list of sums, so that it knows the form from the start and only the adding is learned.
extends: demo.yaml
data:
  template: plain
  instruction: "23 + 45 = 68\n7 + 8 = 15\n36 + 27 = 63\n4 + 2 = 6\n{problem} ="
rollout: {max_new_tokens: 6, stop: ["\n"], cpu_kv_cache_gib: 0.2}
reward: {score_truncated: false}
optimizer: {schedule: linear, warmup_steps: 2}
eval: {every_steps: null}
checkpoint: {every_steps: null}
