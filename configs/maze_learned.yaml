# cero_learned with a scaled baseline and reuse on the maze, at the learning rate that the study's search chose.
extends: maze.yaml
output_dir: runs/maze_learned
allocator: {name: cero_learned, learned: {hardness: 2}}
loss: {posterior_scale: 0.25}
reuse: {updates: 4}
optimizer: {lr: 1e-3}
