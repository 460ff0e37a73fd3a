# Every arm's learner. The study adds the pool, the arm, the budget, the rate, the batch size and the seed.
extends: tiny.yaml
optimizer: {schedule: linear, warmup_steps: 3}
eval: {every_steps: null}
checkpoint: {every_steps: null, keep: 1}
