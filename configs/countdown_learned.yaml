# cero_learned with a scaled baseline and reuse on Countdown, at the learning rate that the study's search chose.
extends: countdown.yaml
output_dir: runs/countdown_learned
allocator: {name: cero_learned, learned: {hardness: 2}}
loss: {posterior_scale: 0.25}
reuse: {updates: 4}
optimizer: {lr: 4.9e-4}
