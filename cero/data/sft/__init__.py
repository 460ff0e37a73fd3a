"""Reading the examples of `sft.data`, as the tokens that the sampler would see."""
