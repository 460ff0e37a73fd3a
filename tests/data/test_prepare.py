import pytest

from cero.config import Config
from cero.data.instructions import BOX_REQUEST, LINE_OPENING, LINE_REMINDER
from cero.data.prepare import prepare_data
from cero.errors import UserError

BARE = "What is 1 + 1?"
ASKS_BOX = f"{BARE}\n{BOX_REQUEST}"
ASKS_LINE = f"{LINE_OPENING}\n\n{BARE}\n\n{LINE_REMINDER}"
OWN_WORDS = f"I want the result in a \\boxed{{}}, thanks. {BARE}"
CHAT = (
    "{{ bos_token }}{% for m in messages %}[{{ m.role }}]{{ m.content }}{{ eos_token }}{% endfor %}"
    "{% if add_generation_prompt %}[assistant]{{ opening }}{% endif %}"
)


@pytest.fixture
def problems(jsonl):
    return lambda *prompts, name="problems.jsonl": jsonl([{"prompt": p, "answer": 2} for p in prompts], name)


@pytest.mark.parametrize(
    ("text", "answer_format", "instruction", "shown"),
    [
        (BARE, "any", "auto", ASKS_BOX),
        (BARE, "boxed", "auto", ASKS_BOX),
        (BARE, "answer_line", "auto", ASKS_LINE),
        (ASKS_BOX, "boxed", "auto", ASKS_BOX),
        (ASKS_LINE, "any", "auto", ASKS_LINE),
        (ASKS_LINE, "answer_line", "auto", ASKS_LINE),
        (OWN_WORDS, "boxed", "auto", OWN_WORDS),
        (OWN_WORDS, "boxed", "boxed", OWN_WORDS),
        ("Is \\boxed{3} odd?", "boxed", "auto", f"Is \\boxed{{3}} odd?\n{BOX_REQUEST}"),
        (ASKS_LINE, "boxed", "boxed", ASKS_BOX),
        (ASKS_LINE, "any", "Be brief.", f"{BARE}\nBe brief."),
        (f"{BARE} Be brief.", "any", "Be brief.", f"{BARE} Be brief."),
        (BARE, "any", "Q: {problem}\nA: {}", f"Q: {BARE}\nA: {{}}"),
        (BARE, "any", "", BARE),
        (ASKS_LINE, "any", "", ASKS_LINE),
    ],
)
def test_a_prompt_holds_one_instruction(
    prepare, problems, make_tokenizer, text, answer_format, instruction, shown
):
    tokenizer = make_tokenizer(adds="$A")
    data = prepare(
        tokenizer, train=problems(text), instruction=instruction, reward={"answer_format": answer_format}
    )
    assert tokenizer.decode(data.train[0].token_ids) == shown
    assert data.warnings == []


@pytest.mark.parametrize(
    ("text", "answer_format", "instruction"),
    [
        (ASKS_LINE, "boxed", "auto"),
        (ASKS_LINE, "boxed", ""),
        (ASKS_BOX, "answer_line", "auto"),
        (BARE, "answer_line", "boxed"),
        (f'{BARE} Output the final answer after "####".', "boxed", "auto"),
    ],
)
def test_a_mismatch_that_would_zero_the_rewards_stops_training(
    prepare, problems, text, answer_format, instruction
):
    reward = {"answer_format": answer_format}
    with pytest.raises(UserError, match=f"data.instruction={answer_format} to reword"):
        prepare(train=problems(text), instruction=instruction, reward=reward)
    assert prepare(train=problems(text), instruction=answer_format, reward=reward).warnings == []


def test_a_users_reward_function_is_not_held_to_the_answer_format(prepare, problems):
    data = prepare(train=problems(ASKS_LINE), reward={"answer_format": "boxed", "function": "mine:reward"})
    assert len(data.train) == 1 and data.warnings == []


def test_an_eval_set_is_reworded_for_the_grader_or_refused(prepare, problems, make_tokenizer):
    tokenizer = make_tokenizer(adds="$A")
    settings = {"sets": [problems(ASKS_BOX)], "reward": {"answer_format": "answer_line"}, "eval_only": True}
    data = prepare(tokenizer, **settings)
    assert tokenizer.decode(data.evals["problems"][0].token_ids) == ASKS_LINE
    assert "replaced the one in 1 prompt" in data.notes[-1]
    with pytest.raises(UserError, match=r"eval set problems: 1 of 1 prompts ask for a .boxed"):
        prepare(instruction="", **settings)


def test_a_strict_format_that_nothing_asks_for_is_warned_of(prepare):
    assert "ask for no answer form" in prepare(instruction="", reward={"answer_format": "boxed"}).warnings[0]


@pytest.mark.parametrize(
    ("system_prompt", "shown"),
    [
        (None, f"<s>[system]{BOX_REQUEST}</s>[user]{BARE}</s>[assistant]"),
        ("Be kind.", f"<s>[system]Be kind.</s>[user]{ASKS_BOX}</s>[assistant]"),
        ("", f"<s>[user]{ASKS_BOX}</s>[assistant]"),
    ],
)
def test_chat_keeps_system_messages_and_has_one_bos(prepare, problems, make_tokenizer, system_prompt, shown):
    tokenizer = make_tokenizer(CHAT)
    train = problems([{"role": "system", "content": BOX_REQUEST}, {"role": "user", "content": BARE}])
    data = prepare(tokenizer, train=train, system_prompt=system_prompt)
    assert tokenizer.decode(data.train[0].token_ids) == shown
    assert data.warnings == []


@pytest.mark.parametrize("text", [BARE, f"<s>{BARE}"])
def test_plain_text_has_one_bos_and_no_eos(prepare, problems, make_tokenizer, text):
    tokenizer = make_tokenizer(CHAT, adds="<s> $A </s>")
    data = prepare(tokenizer, train=problems(text), template="plain", instruction="")
    assert tokenizer.decode(data.train[0].token_ids) == f"<s>{BARE}"


@pytest.mark.parametrize(
    ("opening", "opens"),
    [("", False), ("<think>\n", True), ("<think>\nOkay,", True), ("<think>\n</think>\n", False)],
)
def test_thinking_is_open_only_if_the_template_leaves_it_so(
    prepare, problems, make_tokenizer, opening, opens
):
    train = problems(f"Use a <think> tag. {BARE}")
    data = prepare(make_tokenizer(CHAT), train=train, chat_template_kwargs={"opening": opening})
    assert data.train[0].opens_thinking is opens


def test_plain_text_can_open_thinking(prepare, make_tokenizer):
    assert (
        prepare(make_tokenizer(), instruction="User: {problem}\nAssistant: <think>").train[0].opens_thinking
    )


def test_a_base_models_template_is_warned_of_until_one_is_chosen(prepare, make_tokenizer):
    tokenizer = make_tokenizer(CHAT.replace("{{ eos_token }}", "[end]"))
    assert "base model" in prepare(tokenizer).warnings[0]
    assert prepare(tokenizer, template="chat").warnings == prepare(tokenizer, template="plain").warnings == []


def test_text_that_looks_templated_is_refused_until_the_template_is_chosen(prepare, problems, make_tokenizer):
    tokenizer, train = make_tokenizer(CHAT), problems(f"<s>[user]{BARE}</s>")
    with pytest.raises(UserError, match=r"template=plain if it is templated.*template=chat if"):
        prepare(tokenizer, train=train)
    plain, chat = (prepare(tokenizer, train=train, template=t).train[0].token_ids for t in ("plain", "chat"))
    assert f"<s>[user]{BARE}</s>" in tokenizer.decode(plain) and plain.count(tokenizer.eos_token_id) == 1
    assert f"[user]<s>[user]{BARE}</s>" in tokenizer.decode(chat) and chat.count(tokenizer.eos_token_id) == 1


@pytest.mark.parametrize(
    ("settings", "has_golds", "asks"),
    [
        ({}, True, True),
        ({"teacher": {"path": "t"}}, True, True),
        ({"teacher": {"path": "t"}}, False, False),
        ({"teacher": {"path": "t"}, "data": {"instruction": "boxed"}}, False, True),
        ({"environment": {"agent": "mine:solve"}}, True, True),
        ({"environment": {"agent": "mine:solve"}}, False, False),
        ({"reward": {"function": "mine:score"}}, True, False),
        ({"reward": {"function": "mine:score", "answer_format": "boxed"}}, True, True),
        ({"reward": {"functions": ["math", "mine:score"]}}, True, True),
    ],
)
def test_a_box_is_asked_for_only_where_the_math_reward_grades(jsonl, settings, has_golds, asks):
    row = {"prompt": BARE, "answer": 2} if has_golds else {"prompt": "Write a poem."}
    data = settings.get("data", {}) | {"train": jsonl([row])}
    config = Config(output_dir="run", model={"path": "model"}, **settings | {"data": data})
    (prompt,) = prepare_data(config, None, lambda golds: [True] * len(golds)).train
    assert (BOX_REQUEST in prompt.messages[-1].content) == asks


@pytest.mark.parametrize(
    ("template", "settings", "cause"),
    [
        (None, {"template": "chat"}, "has no chat template"),
        (None, {"chat_template_kwargs": {"opening": "a"}}, "no chat template is in use"),
        (CHAT, {"chat_template_kwargs": {"enable_thinking": False}}, "does not use it"),
        ("{{ raise_exception('No system role') }}", {"system_prompt": "Hi."}, "No system role"),
    ],
)
def test_template_mistakes(prepare, make_tokenizer, template, settings, cause):
    with pytest.raises(UserError, match=cause):
        prepare(make_tokenizer(template), **settings)


def test_only_training_prompts_are_dropped_for_length(prepare, problems, make_tokenizer):
    path = problems("12345", "1234", "123", "12")
    settings = {"train": path, "sets": [path], "instruction": "", "drop_eval_overlap": False}
    data = prepare(make_tokenizer(), max_prompt_tokens=5, max_prompts=2, **settings)
    assert [prompt.problem.text for prompt in data.train] == ["1234", "123"]
    assert len(data.evals["problems"]) == 4
    assert "data.train: dropped 1 over data.max_prompt_tokens=5" in data.notes
    assert "data.train: left out 1 beyond data.max_prompts=2" in data.notes
    with pytest.raises(UserError, match="every training prompt is over"):
        prepare(make_tokenizer(), max_prompt_tokens=1, **settings)


def test_without_a_tokenizer_lengths_are_listed_as_unchecked(prepare, problems):
    data = prepare(train=problems(BARE), max_prompt_tokens=1)
    assert data.train[0].token_ids == [] and "lengths were not checked" in data.skipped[0]


def test_an_accepted_loss_from_an_eval_set_is_a_warning_and_eval_only_reads_no_training_set(prepare, jsonl):
    path = jsonl([{"problem": "a", "answer": 1}, {"problem": "b", "answer": "unreadable"}])
    data = prepare(train="missing.jsonl", sets=[f"mine={path}?max_dropped=0.5"], eval_only=True)
    assert data.train == []
    assert data.warnings[0] == "eval set mine: dropped 1 with a gold that the grader cannot read (line 2)"


def test_overlap_is_dropped_or_warned_of(prepare, problems):
    settings = {"train": problems(ASKS_LINE, "Other?"), "sets": [problems(ASKS_BOX, name="test.jsonl")]}
    kept, dropped = prepare(drop_eval_overlap=False, **settings), prepare(**settings)
    assert len(kept.train) == 2 and "1 prompt matching 1 of the 1 problems of test" in kept.warnings[0]
    assert [prompt.problem.text for prompt in dropped.train] == ["Other?"] and dropped.warnings == []
    assert "data.train: dropped 1 prompt matching 1 of the 1 problems of test" in dropped.notes


def test_arithmetic_has_a_training_and_a_held_out_half(prepare):
    data = prepare(sets=["arithmetic"], arithmetic={"train_size": 40, "eval_size": 10})
    assert (len(data.train), len(data.evals["arithmetic"]), data.warnings) == (40, 10, [])
