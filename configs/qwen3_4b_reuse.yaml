# The paper's Qwen3-4B set-up on fewer rollouts. NOT YET RUN ON A GPU, and no value here is tuned.
# While reuse lasts, the learner makes five updates a step, so this is for where generation is most of the time.
extends: qwen3_4b.yaml
output_dir: runs/qwen3_4b_reuse
reuse: {auto: true}
allocator: {epochs: 1}          # 8 rollouts a prompt. Reuse fades out between the second and the fourth
trainer: {batch_rollouts: 512}  # so that the smaller budget still gives some 270 steps
