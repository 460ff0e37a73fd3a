# The paper's Qwen3-4B set-up under cero_learned, which is this project's own rule.
# NOT YET RUN ON A GPU. The model, data, budget and learner are qwen3_4b.yaml's, so the two compare.
extends: qwen3_4b.yaml
output_dir: runs/qwen3_4b_learned
allocator:
  name: cero_learned
  learned: {pooling: mean, depth: 0.75}  # assumption: a long problem's last token says little about it
loss:
  posterior_scale: 0.25                  # as in the study. If the `entropy` metric collapses, raise it towards 1
