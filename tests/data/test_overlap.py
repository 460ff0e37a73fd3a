import pytest

from cero.config import Config, load_config
from cero.data.overlap import find_overlap
from cero.data.prepare import prepare_data
from cero.records import Problem, problem_id

STORY = (
    "A baker fills $12$ trays with $\\dfrac{3}{4}$ of her rolls, and sells the remaining $30$ rolls "
    "at the market before noon on a rainy day in early spring."
)
RETYPESET = (
    STORY.replace("$12$", "\\( 12 \\)").replace("$\\dfrac{3}{4}$", "\\[\\frac 3 4\\]").replace(", ", "\n")
)
STOCK = "The result is m/n, where m and n are relatively prime positive integers. Find m + n."


def problem(text, gold="10"):
    return Problem(problem_id(text), text, gold)


@pytest.mark.parametrize(
    ("candidate", "is_copy"),
    [
        (problem(f"{RETYPESET} How many rolls are on a tray?", "10.0"), True),
        (problem(f"{RETYPESET} Give the digit sum of the rolls on a tray.", "1"), True),
        (problem(f"{STORY.replace('30', '60')} How many rolls are on a tray?", "20"), False),
        (problem("A dozen cups stand in rows. How many rolls are on a tray?"), False),
    ],
)
def test_copies_are_found_through_typesetting_and_rewritten_questions(candidate, is_copy):
    held_out = [problem("Unrelated."), problem(f"{STORY} How many rolls are on a tray?")]
    assert find_overlap([candidate], held_out) == ([(0, 1)] if is_copy else [])


def test_short_problems_must_match_exactly():
    train = [problem("What is 3 - 4?"), problem("What  is 3 + 4?")]
    assert find_overlap(train, [problem("What is 3 + 4?")]) == [(1, 0)]


def test_a_stock_phrase_and_an_equal_gold_are_not_a_copy():
    train = [problem(f"Problem {number}. {STOCK}") for number in range(30)]
    assert find_overlap(train, [problem(f"Toss a fair coin twice. {STOCK}")]) == []


RULES = (
    "You are taking a short test. Read the case below with care, think about each part of it in turn, "
    "and do not guess at anything that the text leaves open. "
)
NAMES = ["Ann", "Bob", "Cem", "Dee", "Eli", "Fay", "Gus", "Hal"]
WORDS = [
    "cold soup",
    "fine, warm bread",
    "not fine",
    "fine",
    "slow staff!",
    "a rude cook",
    "good wine",
    "loud",
]
TEMPLATES = {
    "numbers": lambda n: (f"{STORY} She then bakes {n + 40} more. How many has she made?", n),
    "numbers in another order": lambda n: (f"{RULES}Take {n % 3} from {n // 3}.", n // 3 - n % 3),
    "names, one gold": lambda n: (f"{STORY} Her friend {NAMES[n]} counts the trays. How many are there?", 12),
    "letters": lambda n: (f"{RULES}How often is the letter {'abcdefgh'[n]} in the word cabbage?", n % 2),
    "signs": lambda n: (f"{RULES}Work out 8 {'+-*/'[n % 4]} 4 {'+-'[n // 4]} 2.", n),
    "a growing list": lambda n: (f"{RULES}Add up {', '.join(map(str, range(n + 2)))}.", n),
    "a long instruction": lambda n: (f"{RULES}Is this review kind? Review: {WORDS[n]}", ["no", "yes"][n % 2]),
    "a grid": lambda n: (
        f"{RULES}Count the walls: {n:03b}".replace("0", ".").replace("1", "#"),
        n.bit_count(),
    ),
    "one passage": lambda n: (f"{STORY} {RULES}What did {NAMES[n]} buy?", WORDS[n]),
}
OWN = {"reward": {"function": "mine:score"}}
GAME = {"environment": {"factory": "mine:Game"}}


@pytest.fixture
def trained(jsonl):
    """How many of the training rows stay."""

    def run(train, held_out, **settings):
        data, sets = {"train": jsonl(train, "train.jsonl")}, [jsonl(held_out, "test.jsonl")]
        config = Config(output_dir="run", model={"path": "m"}, data=data, eval={"sets": sets}, **settings)
        return len(prepare_data(config, None, lambda golds: [True] * len(golds)).train)

    return run


@pytest.mark.parametrize("shape", TEMPLATES)
@pytest.mark.parametrize(("size", "tested"), [(1, 1), (2, 1), (3, 2), (5, 3), (7, 1)])
@pytest.mark.parametrize("has_golds", [True, False])
def test_a_template_loses_only_its_real_copies(trained, shape, size, tested, has_golds):
    columns = ["prompt", "answer"] if has_golds else ["prompt"]
    rows = [dict(zip(columns, TEMPLATES[shape](n), strict=False)) for n in range(8)]
    settings = {} if has_golds else OWN
    assert trained(rows[:size], rows[-tested:], **settings) == size
    assert trained([*rows[:size], rows[-1]], rows[-tested:], **settings) == size


@pytest.mark.parametrize("settings", [OWN, GAME])
@pytest.mark.parametrize("more", [{}, {"answer": "win"}])
def test_rows_that_share_a_prompt_are_told_apart_by_their_columns(trained, settings, more):
    rows = [{"prompt": "Guess my number.", "secret": n, **more} for n in range(6)]
    assert trained(rows[:4], rows[4:], **settings) == 4
    assert trained(rows[:4], rows[3:], **settings) == 3
    assert more or trained(rows[:1], rows[5:], **settings) == 1


@pytest.mark.parametrize("settings", [OWN, GAME])
def test_a_row_number_does_not_hide_a_copy(trained, settings):
    train = [{"prompt": f"Write about {name}.", "id": n} for n, name in enumerate(NAMES)]
    assert (
        trained(train, [{"prompt": "Write about Bob.", "id": 90}, {"prompt": "Sing.", "id": 91}], **settings)
        == 7
    )


def test_an_environment_that_poses_its_own_problems_keeps_its_rows(trained):
    assert trained([{"prompt": "Play."}] * 5, [{"prompt": "Play."}] * 2, **GAME) == 5
    seeds = [{"seed": n, "rules": RULES} for n in range(6)]
    assert (trained(seeds[:4], seeds[4:], **GAME), trained(seeds[:4], seeds[3:], **GAME)) == (4, 3)


@pytest.mark.parametrize("role", ["system", "user"])
def test_one_question_after_other_messages_is_another_problem(trained, role):
    def row(rate):
        before = [{"role": role, "content": f"The rate is {rate}."}]
        before += [{"role": "assistant", "content": "Fine."}] if role == "user" else []
        return {
            "prompt": [*before, {"role": "user", "content": f"{RULES}What do 3 hours cost?"}],
            "answer": 3 * rate,
        }

    assert trained([row(1)], [row(2)]) == 1
    assert trained([row(1), row(2), row(3)], [row(3), row(4)]) == 2


@pytest.mark.parametrize("task", ["maze", "countdown", "coins", "guess", "tiny"])
def test_a_built_in_task_loses_nothing(task):
    data = prepare_data(load_config(f"{task}.yaml"), None, lambda golds: [True] * len(golds))
    assert data.train and data.copies == []


def test_a_question_inside_the_instruction_of_a_whole_source_is_a_copy():
    def sums(wording, numbers):
        return [Problem(str(n), wording.format(f"What is {n} + 1?"), str(n + 1)) for n in numbers]

    train = sums("Solve: {} Be brief.", range(30))
    assert find_overlap(train, sums("{}", [3, 40])) == [(3, 0)]
