# Algorithm 1 as printed, with this model's row of the paper's Table 2.
extends: ../qwen2_5_math_7b.yaml
output_dir: runs/printed/qwen2_5_math_7b
allocator:
  name: cero_printed
  printed: {price_lr: 1e-4, slope_lr: 8e-5, initial_price: 1e-6, initial_slope: 1e-7}
