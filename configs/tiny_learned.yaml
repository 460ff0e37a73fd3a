extends: tiny.yaml
output_dir: runs/tiny_learned
allocator: {name: cero_learned}
