"""Tags that a user has made special tokens still reach the reward."""

from cero.config.reward import RewardConfig
from cero.models.source import ModelSource
from cero.reward import Grader, Submission
from tests.envs.staging import QWEN, byte_tokenizer, real_template

OWN = ["<answer>", "</answer>", "<plan>", "</plan>"]


def test_a_users_tags_are_kept_even_as_a_stop_and_the_templates_are_not():
    framing = ["<tool_response>", "</tool_response>", "<pad>"]
    tokenizer = byte_tokenizer(real_template("qwen2_5"), [*QWEN[0], *OWN, *framing], [])
    stops = tokenizer.convert_tokens_to_ids(["<|im_end|>", "</answer>"])
    written = "<plan>add</plan><answer>4</answer>"
    tokens = tokenizer("".join(framing) + written + "<|im_end|>")["input_ids"]
    response = ModelSource("unused", None, tokenizer, stops, None).decode(tokens)
    with Grader(RewardConfig(answer_format="tags")) as grader:
        assert response == written and grader.grade([Submission("4", response)])[0].success
