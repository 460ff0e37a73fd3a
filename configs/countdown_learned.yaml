# The study's recipe on Countdown, with the rate that its search chose for accuracy and pass@16.
extends: countdown.yaml
output_dir: runs/countdown_learned
allocator: {name: cero_learned, learned: {hardness: 2}}
loss: {posterior_scale: 0.25}
reuse: {updates: 4}
optimizer: {lr: 4.9e-4}
