# The demo with fewer prompts and more epochs, so that most of the budget comes after the first visit.
extends: demo.yaml
data:
  arithmetic: {train_size: 24, eval_size: 80}
allocator: {epochs: 6}
eval: {samples: 2, every_steps: 6}
checkpoint: {every_steps: 9}
