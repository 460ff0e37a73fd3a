# cero_learned on the tiny model's sums. Batches this small suit a CPU, and no GPU.
extends: tiny.yaml
output_dir: runs/tiny_learned
allocator: {name: cero_learned, budget: 2000}
loss: {posterior_scale: 0.25}
optimizer: {lr: 2e-4, schedule: linear}
trainer: {batch_rollouts: 4}
eval: {every_steps: 125}
checkpoint: {every_steps: 125}
