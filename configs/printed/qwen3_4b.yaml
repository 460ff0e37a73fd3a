# Algorithm 1 as printed, with this model's row of the paper's Table 2.
extends: ../qwen3_4b.yaml
output_dir: runs/printed/qwen3_4b
allocator:
  name: cero_printed
  printed: {price_lr: 5e-5, slope_lr: 5e-5, initial_price: 1e-6, initial_slope: 1e-7}
