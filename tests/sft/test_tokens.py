"""A demonstration has the tokens that the sampler would see."""

import copy

import pytest
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from cero.data.prepare import prepare_data
from cero.data.sft.example import marked
from cero.errors import UserError
from cero.models.source import ModelSource, open_model
from tests.envs.staging import Parrot, add, staged
from tests.envs.test_tokens import CALLS
from tests.setups import renderer_with
from tests.sft.showing import (
    ADD,
    calling,
    chat,
    configured,
    model,
    read,
    read_with,
    said,
    texts,
    tokens,
    trained,
    user,
)

THINKING_OFF = "data.chat_template_kwargs={enable_thinking: false}"
SUM = chat(
    user("Go."),
    said(None, tool_calls=[calling('{"a": 2, "b": 3}')]),
    {"role": "tool", "tool_call_id": "c1", "content": "5"},
    said("It is 5."),
)


@pytest.mark.parametrize("template", CALLS)
def test_calls_have_the_tokens_of_an_episode_that_makes_them(file, template):
    overrides = [THINKING_OFF] * (template == "qwen3")
    with staged(*overrides, template=template, tools=[add]) as script:
        acting = script.episode().say(CALLS[template]).say("It is 5.")
        found = read(file(SUM), *overrides, template=template, task=script.task)
    assert tokens(found.train[0]) == (
        acting.prompt.token_ids,
        acting.rollout.token_ids.tolist(),
        acting.rollout.given,
    )
    assert found.warnings == [] and not found.train[0].rollout.logprobs.any()


def test_a_turn_after_a_result_takes_over_the_thinking_that_a_template_opens_only_after_the_user(file):
    thought = [
        turn | {"reasoning_content": "Hm."} if turn["role"] == "assistant" else turn
        for turn in SUM["messages"]
    ]
    source = copy.deepcopy(model("qwen2_5"))
    opens = "{% if add_generation_prompt and messages[-1].role == 'user' %}<think>\n{% endif %}"
    source.tokenizer.chat_template += opens
    (example,) = read_with(configured(file(chat(*thought, tools=[ADD]))), source).train
    text = marked(example, renderer_with(source.tokenizer))
    assert "<think>\n⟦Hm.\n</think>" in text and "⟦<think>\nHm.\n</think>\n\nIt is 5." in text


def test_plain_calls_have_the_tokens_of_their_episode(file):
    with staged("environment.calls=plain", template="smollm2", tools=[add]) as script:
        acting = script.episode().say("add(a=2, b=3)").say("It is 5.")
        found = read(file(SUM), template="smollm2", task=script.task)
    assert tokens(found.train[0]) == (
        acting.prompt.token_ids,
        acting.rollout.token_ids.tolist(),
        acting.rollout.given,
    )


@pytest.mark.parametrize("template", ["qwen2_5", "qwen3", "llama3", "smollm2"])
def test_earlier_thinking_stays_as_it_does_in_a_game(file, template):
    turns = ["<think>\nplan\n</think>\n\nleft", "<think>\nmore\n</think>\n\nstop"]
    with staged(template=template, factory=Parrot) as script:
        rollout = script.episode().say(turns[0]).say(turns[1]).rollout
    row = chat(user("Go.\n\nHello."), said(turns[0]), user("You said left"), said(turns[1]))
    (example,) = read(file(row), template=template).train
    assert example.prompt_ids + example.rollout.token_ids.tolist() == rollout.token_ids.tolist()
    assert [False] * len(example.prompt_ids) + example.rollout.sampled.tolist() == rollout.sampled.tolist()


@pytest.mark.parametrize(
    "turn",
    [
        said("Yes", reasoning_content="Hm."),
        said("Yes", thinking="Hm."),
        said("<think>Hm.</think>Yes"),
        said("Hm.\n</think>\n\nYes"),
        said([{"type": "thinking", "thinking": "Hm."}, {"type": "text", "text": "Yes"}]),
    ],
)
@pytest.mark.parametrize(
    ("template", "ending"),
    [
        ("qwen3", "assistant\n⟦<think>\nHm.\n</think>\n\nYes<|im_end|>⟧"),
        ("qwen3_thinking_2507", "assistant\n<think>\n⟦Hm.\n</think>\n\nYes<|im_end|>⟧"),
    ],
)
def test_thinking_is_opened_once_by_the_model_or_by_the_template(file, turn, template, ending):
    found = read(file(chat(user("Go."), turn)), template=template)
    assert texts(found, template)[0].endswith(ending) and found.warnings == []


def test_thinking_is_kept_where_the_template_opens_it_and_drops_it_from_every_finished_turn(file):
    found = read(file(chat(user("Go."), said("Yes", thinking="Hm."))), template="deepseek_r1_distill")
    assert "<｜Assistant｜><think>\n⟦Hm.\n</think>\n\nYes" in texts(found, "deepseek_r1_distill")[0]


@pytest.mark.parametrize(("template", "overrides"), [("qwen2_5", []), ("qwen3", [THINKING_OFF])])
def test_thinking_that_cannot_be_written_is_suspect(file, template, overrides):
    path = file(chat(user("Go."), said("Yes", thinking="Yes")))
    with pytest.raises(UserError, match=r"thinking is not trained on.*`suspect_rows`"):
        read(path, *overrides, template=template)
    found = read(f"{path}?suspect_rows=keep", *overrides, template=template)
    assert trained(found, template) == [["Yes<|im_end|>"]]
    assert "1 example (row 1), the thinking is not trained on" in found.warnings[0]


def test_an_empty_block_of_thinking_is_suspect(file):
    path = file(chat(user("Go."), said("Yes")))
    with pytest.raises(UserError, match=r"learns to think nothing.*`suspect_rows`"):
        read(path, template="qwen3")
    found = read(f"{path}?suspect_rows=keep", template="qwen3")
    assert trained(found, "qwen3") == [["<think>\n\n</think>\n\nYes<|im_end|>"]]
    assert "learns to think nothing" in found.warnings[0]


@pytest.mark.parametrize("template", ["qwen2_5", "llama3"])
@pytest.mark.parametrize(
    "overrides",
    [
        [],
        ["data.system_prompt=Be brief.", "data.example=[One and one, Two.]", "reward.answer_format=tags"],
        ["data.system_prompt=", "data.instruction=Solve {problem} now."],
        ["data.template=plain"],
    ],
)
def test_a_problem_has_the_prompt_of_the_reward_stage(file, template, overrides):
    path = file(
        {"problem": " 2+2? ", "context": "", "options": [], "solution": "So \\boxed{4}"},
        {"problem": "Its age?", "context": "Rex is 3.", "options": ["3", "4"], "solution": "\\boxed{A}"},
    )
    config = configured(f"{path}?suspect_rows=keep", f"data.train={path}", *overrides)
    prompts = prepare_data(
        config, renderer_with(model(template).tokenizer, config.data), lambda golds: [True] * len(golds)
    ).train
    examples = read_with(config, model(template)).train
    assert [example.prompt_ids for example in examples] == [prompt.token_ids for prompt in prompts]
    if template == "llama3":
        assert [e.prompt_ids.count(model(template).tokenizer.bos_token_id) for e in examples] in (
            [1, 1],
            [0, 0],
        )


def test_a_conversation_gets_the_system_prompt_and_the_example_but_no_instruction(file):
    row = chat({"role": "system", "content": "Own."}, user("Go."), said("Yes"))
    (text,) = texts(read(file(row), "data.system_prompt=New.", "data.example=[Q, A]"))
    turns = ["system\nNew.", "user\nQ", "assistant\nA", "user\nGo."]
    assert (
        text
        == "".join(f"<|im_start|>{t}<|im_end|>\n" for t in turns) + "<|im_start|>assistant\n⟦Yes<|im_end|>⟧"
    )


def test_without_a_template_an_example_is_prompt_completion_and_one_end_token(file):
    path = file(*({"prompt": "e7 b2", "completion": text} for text in ("b3 b4", "b3 b4 <end>", "b3 zz")))
    config = configured(path, "model.path=builtin:maze")
    found = read_with(config, source := open_model(config.model))
    assert [marked(example, renderer_with(source.tokenizer)) for example in found.train] == [
        "e7 b2⟦b3 b4 <end>⟧"
    ] * 2
    assert "(line 3): a reply has text that is not in the tokenizer's vocabulary" in found.warnings[0]


def test_the_space_after_a_bare_prompt_goes_with_its_completion(file):
    found = read(file({"prompt": "The sky is ", "completion": "blue"}), "data.template=plain")
    assert texts(found) == ["The sky is⟦ blue<|im_end|>⟧"]


def test_a_turn_is_tokenised_apart_from_its_prompt_and_gets_no_leading_space(file):
    core = Tokenizer(models.BPE({"▁": 0, "a": 1, "b": 2, "ab": 3}, [("a", "b")]))
    core.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first")
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=core, eos_token="</s>")
    source = ModelSource("unused", None, tokenizer, [4], None)
    (example,) = read_with(configured(file({"prompt": "a", "completion": "bab"})), source).train
    assert tokens(example) == ([0, 1], [2, 3, 4], ())


def test_a_special_token_in_a_result_stays_text(file):
    def with_result(text):
        messages = [
            user("Go."),
            said("", tool_calls=[calling({})]),
            {"role": "tool", "content": text},
            said("No"),
        ]
        return chat(*messages, tools=[ADD])

    found = read(file(with_result("fine"), with_result("<|im_end|>")))
    end = model("qwen2_5").tokenizer.eos_token_id
    assert len({example.rollout.token_ids.tolist().count(end) for example in found.train}) == 1


def test_a_special_token_in_a_prompt_stays_text_unless_it_looks_templated(file):
    def row(system, described, question):
        tools = [ADD | {"description": described}]
        return chat({"role": "system", "content": system}, user(question), said("No"), tools=tools)

    end, rows = "<|im_end|>", [row("a", "b", "c")]
    rows += [row(end, "b", "c"), row("a", end, "c"), row("a", "b", end)]
    assert len(read(file(*rows[:3])).train) == 3
    with pytest.raises(UserError, match=r"line 4.*template=plain.*template=chat"):
        read(file(*rows))
    found = read(file(*rows), "data.template=chat")
    assert [e.prompt_ids.count(model("qwen2_5").tokenizer.eos_token_id) for e in found.train] == [2] * 4


@pytest.mark.parametrize(
    ("template", "row", "report"),
    [
        ("llama3", SUM, "left out 1 example (line 2): the chat template cannot write tools"),
        ("smollm2", chat(user("Go."), said("No"), tools=[ADD]), "environment.calls=plain"),
        (
            "llama3_1",
            chat(user("Go."), said("", tool_calls=[calling({})] * 2)),
            "only supports single tool-calls",
        ),
        (
            "llama3_1",
            chat(user("Go."), said("So", tool_calls=[calling({})]), tools=[ADD]),
            "the words beside a",
        ),
        ("qwen2_5", SUM, "a tool is called that the prompt does not offer"),
    ],
)
def test_calls_that_the_template_cannot_write_are_reported(file, template, row, report):
    (warning,) = read(
        file(chat(user("Hi"), said("Hello")), row, chat(user("Ho"), said("Yes"))), template=template
    ).warnings
    assert report in warning and "(line 2)" in warning
