"""A small Qwen3 whose weights are set, not trained, so that no check rests on what it happens to sample.

Where it has tools and a user has just spoken, it calls a tool, which is `bash` unless a grammar demands another.
Otherwise it says a random number of six digits. It knows little of JSON, so a reply fits a schema only if CERO
makes it.
"""

import json
from pathlib import Path

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast, Qwen3Config, Qwen3ForCausalLM

END, CALL, SAY = "<|end|>", "<|call|>", "<|say|>"
OPEN_CALL, CLOSE_CALL = "<tool_call>", "</tool_call>"
TEMPLATE = (
    "{% macro header(role) %}{{ '<|call|>' if tools and role == 'user' else '<|say|>' }}{% endmacro %}"
    "{% if tools %}Tools: {{ tools | tojson }}<|end|>{% endif %}"
    "{% for message in messages %}"
    "{{ header(messages[loop.index0 - 1].role) if message.role == 'assistant' else message.role + ': ' }}"
    "{{ message.content or '' }}"
    "{% for call in message.tool_calls or [] %}<tool_call>{{ call.function | tojson }}</tool_call>{% endfor %}"
    "<|end|>"
    "{% endfor %}"
    "{% if add_generation_prompt %}{{ header(messages[-1].role) }}{% endif %}"
)
READ_THE_NOTE = json.dumps({"name": "bash", "arguments": {"command": "cat note.txt"}})
NUMBER_KEY = '"number": '
# A number is a token from each of these, so two episodes all but never say the same.
FIRST, SECOND, THIRD = ([str(pair) for pair in range(start, start + 30)] for start in (10, 40, 70))
FOLLOWERS = {
    CALL: [OPEN_CALL],
    OPEN_CALL: [READ_THE_NOTE],
    READ_THE_NOTE: [CLOSE_CALL],
    "{": [NUMBER_KEY],
    **dict.fromkeys([SAY, NUMBER_KEY, '"'], FIRST),
    **dict.fromkeys(FIRST, SECOND),
    **dict.fromkeys(SECOND, THIRD),
    **dict.fromkeys([*THIRD, CLOSE_CALL], (END,)),
}
# A lead of 20 leaves another token a chance of about 1e-9.
FOLLOWER_LOGIT = 80.0
# Where a grammar bans a token's followers, these take the shortest way to the end of the JSON.
OTHER_LOGITS = {
    '"': 60.0,
    "}": 40.0,
    **dict.fromkeys(["{", ",", CLOSE_CALL], 20.0),
    **dict.fromkeys(" \t\r\n", -20.0),
}


def build_model(folder: Path) -> None:
    tokenizer = _tokenizer()
    size = len(tokenizer)
    config = Qwen3Config(
        vocab_size=size,
        hidden_size=384,
        intermediate_size=64,
        num_hidden_layers=1,
        num_attention_heads=2,
        num_key_value_heads=1,
        head_dim=32,
        initializer_range=0.01,  # the context then moves the logits, but by too little to change their plan
        tie_word_embeddings=False,
        eos_token_id=tokenizer.eos_token_id,
    )
    torch.manual_seed(0)
    model = Qwen3ForCausalLM(config)

    def token(text: str) -> int:
        [only] = tokenizer.encode(text)
        return int(only)

    logits = torch.zeros(size, size)  # of each token, after each
    for text, logit in OTHER_LOGITS.items():
        logits[token(text)] = logit
    for text, followers in FOLLOWERS.items():
        logits[list(map(token, followers)), token(text)] = FOLLOWER_LOGIT
    logits += 0.5 * torch.randn(size, size)

    # Each token has a dimension of its own, at the length that the last norm leaves unchanged.
    axes, length = torch.eye(size, config.hidden_size), config.hidden_size**0.5
    model.model.embed_tokens.weight.data = axes * length
    model.lm_head.weight.data = logits @ axes / length
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def _tokenizer() -> PreTrainedTokenizerFast:
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    core = Tokenizer(models.BPE({symbol: index for index, symbol in enumerate(alphabet)}, []))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = decoders.ByteLevel()
    core.add_special_tokens([END, CALL, SAY])
    core.add_tokens([OPEN_CALL, CLOSE_CALL, READ_THE_NOTE, NUMBER_KEY, *FIRST, *SECOND, *THIRD])
    return PreTrainedTokenizerFast(
        tokenizer_object=core, eos_token=END, pad_token=END, chat_template=TEMPLATE
    )
