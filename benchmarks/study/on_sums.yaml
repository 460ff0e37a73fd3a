# The tiny model on sums of up to four digits, with the other tasks' learner. The study adds the problems.
extends: tiny.yaml
optimizer: {schedule: linear, warmup_steps: 3}
trainer: {batch_rollouts: 64}
eval: {samples: 16, every_steps: null}
