"""Rows as scripts with their own rewards have them: one prompt many times, or one that ends in a prefill."""

import pytest

from cero.errors import UserError
from cero.records import problem_id

OWN = {"functions": ["rewards:score"]}
CHAT = (
    "{% for m in messages %}[{{ m.role }}]{{ m.content }}</s>{% endfor %}"
    "{% if add_generation_prompt %}[assistant]{% endif %}"
)


def ids(data):
    return [prompt.problem.id for prompt in data.train]


def prefilled(prefill, question="1 + 1?"):
    return [{"role": "user", "content": question}, {"role": "assistant", "content": prefill}]


def test_other_columns_tell_problems_apart_under_an_own_reward(prepare, jsonl):
    rows = [{"prompt": "Guess.", "answer": n % 2, "secret": n} for n in range(8)] + [{"prompt": "Other."}]
    data = prepare(train=jsonl(rows + rows[:3]), reward=OWN)
    assert [prompt.problem.row.columns for prompt in data.train] == rows
    assert [prompt.problem.gold for prompt in data.train] == [*"01010101", ""]
    assert len(set(ids(data))) == 9 and ids(data)[-1] == problem_id("Other.")
    assert "3 duplicates; 8 problems share a prompt" in data.notes[0] and data.warnings == []
    assert ids(prepare(train=jsonl(rows[::-1]), reward=OWN)) == ids(data)[::-1]


def test_the_math_reward_merges_them_and_still_drops_conflicting_golds(prepare, jsonl):
    rows = [
        {"prompt": text, "answer": gold, "index": n}
        for n, (text, gold) in enumerate(["a1", "a1", "b1", "b2"])
    ]
    assert ids(prepare(train=jsonl(rows), max_dropped=1)) == [problem_id("a")]
    both = prepare(train=jsonl(rows), reward={"functions": ["math", "rewards:score"]}, max_dropped=1)
    assert [prompt.problem.row.columns for prompt in both.train] == rows[:2]


def test_two_sources_share_only_exact_copies(prepare, jsonl):
    paths = [
        jsonl([{"prompt": "Guess.", "secret": n}], f"{name}.jsonl")
        for name, n in zip("abc", (1, 2, 1), strict=True)
    ]
    data = prepare(train=paths, reward=OWN)
    assert [prompt.problem.source for prompt in data.train] == ["a", "b"] and len(set(ids(data))) == 2


@pytest.mark.parametrize(
    ("prefill", "opens"),
    [
        ("Let me see: ", False),
        ("<think>\n", True),
        ("<think>You ask 1 + 1? Well", True),
        ("<think></think>So", False),
    ],
)
def test_the_model_continues_a_prefill(prepare, jsonl, make_tokenizer, prefill, opens):
    tokenizer = make_tokenizer(CHAT)
    (prompt,) = prepare(tokenizer, train=jsonl([{"prompt": prefilled(prefill)}]), reward=OWN).train
    assert tokenizer.decode(prompt.token_ids) == f"[user]1 + 1?</s>[assistant]{prefill}"
    assert prompt.opens_thinking is opens
    assert (prompt.problem.text, prompt.problem.row.prompt) == ("1 + 1?", prefilled(prefill))


def test_the_instruction_goes_before_the_prefill(prepare, jsonl, make_tokenizer):
    tokenizer = make_tokenizer()
    path = jsonl([{"prompt": prefilled(prefill), "answer": 2} for prefill in ("So", "Well,")])
    data = prepare(tokenizer, train=path, instruction="Be brief.")
    texts = [tokenizer.decode(prompt.token_ids) for prompt in data.train]
    assert texts == ["<s>1 + 1?\nBe brief.\n\nSo", "<s>1 + 1?\nBe brief.\n\nWell,"]


@pytest.mark.parametrize(
    "row", [{"messages": prefilled("It is two.")}, {"prompt": prefilled(r"We add, and get \boxed{2}.")}]
)
def test_a_whole_reply_is_no_prefill(prepare, jsonl, row):
    with pytest.raises(UserError, match="may give the answer away"):
        prepare(train=jsonl([row | {"answer": 2}]))


def test_a_template_that_drops_the_prefill_is_refused(prepare, jsonl, make_tokenizer):
    tokenizer = make_tokenizer(CHAT.replace("m.content", "m.content.split('</think>')[-1]"))
    with pytest.raises(UserError, match="rewrites the prefill"):
        prepare(tokenizer, train=jsonl([{"prompt": prefilled("Hm.</think>So"), "answer": 2}]))
