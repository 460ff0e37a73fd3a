# The study's recipe on the maze, with the rate that its search chose for accuracy and pass@16.
extends: maze.yaml
output_dir: runs/maze_learned
allocator: {name: cero_learned, learned: {hardness: 2}}
loss: {posterior_scale: 0.25}
reuse: {updates: 4}
optimizer: {lr: 1e-3}
