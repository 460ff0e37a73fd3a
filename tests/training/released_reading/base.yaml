output_dir: base
model: {path: model, dtype: float32}
rollout: {max_new_tokens: 6, engine: transformers}
