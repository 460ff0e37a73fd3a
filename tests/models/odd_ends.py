"""Copies of a model with a second end token, as base and instruct models have."""

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from cero.models.builtin import WEIGHTS

END, TURN_END = "<|end|>", "<|turn_end|>"


def save_with_turn_end(folder, *, writes, template_ends, spare=0, padding=0, start=WEIGHTS / "tiny"):
    """The model ends a reply with `writes`, which is its EOS. The other's row is untrained, as are the spare ones."""
    tokenizer, model = AutoTokenizer.from_pretrained(start), AutoModelForCausalLM.from_pretrained(start)
    tokenizer.add_tokens([TURN_END, *(f"<|spare_{n}|>" for n in range(spare))], special_tokens=True)
    end, turn_end = tokenizer.convert_tokens_to_ids([END, TURN_END])
    model.resize_token_embeddings(len(tokenizer) + padding, mean_resizing=False)
    with torch.no_grad():
        rows = model.get_input_embeddings().weight
        rows[turn_end:] = rows[128:256].mean(0)
        if writes == TURN_END:
            rows[[end, turn_end]] = rows[[turn_end, end]]
    tokenizer.chat_template, tokenizer.eos_token = tokenizer.chat_template.replace(END, template_ends), writes
    model.config.eos_token_id = model.generation_config.eos_token_id = tokenizer.eos_token_id
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder
