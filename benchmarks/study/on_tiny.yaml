# The study adds the seed, the allocator and the task's two files.
extends: tiny.yaml
allocator: {epochs: 10}
optimizer: {lr: 1e-5}
eval: {samples: 4, every_steps: 12}
checkpoint: {every_steps: 50, keep: 1}
