# Algorithm 1 as printed, with this model's row of the paper's Table 2.
extends: ../r1_distill_1_5b.yaml
output_dir: runs/printed/r1_distill_1_5b
allocator:
  name: cero_printed
  printed: {price_lr: 3e-5, slope_lr: 4e-5, initial_price: 1e-6, initial_slope: 1e-7}
