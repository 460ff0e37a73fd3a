"""A gold with one digit, sign or letter changed earns nothing."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cero.config.data import SourceOptions
from cero.config.reward import RewardConfig
from cero.data.problems import load_problems
from cero.data.sources import Source
from cero.grading.extraction import gold_answer
from cero.grading.near_misses import near_misses
from cero.reward import Grader, Submission

# In these, every digit, sign and letter matters. Each # stands for a number.
SHAPES = r"""
-#  #.#  0.12345#  #.#\times10^{-#}  \frac{#}{#}  #\sqrt{#}-#  #\pi+#i  #\%  #^\circ  #:#:#  #_{16}  0x#f  2^{70#}+#
#x^{#}-#x+#  \frac{#x-#}{x^{#}+#y}  \sqrt{#-t^{#}}  #e^{-#t}\cos(#t)+C  \ln|#x-#|  \arctan(#u)-\frac{\pi}{#}
(n+#)!-#^{n}  \binom{n+#}{#}  I_{#}-#e_{#}  \lfloor\frac{n}{#}\rfloor+#  f(x+#)-#  \sum_{k=#}^{n}k^{#}
x^{#}+#=0  #x-#y=#  y=#x-#  \frac{x^{#}}{#}+y^{#}=#  y''-#y=#  I=#\sin(#t)  \log_{#}(10#)=#  \tan(#)\approx#.#
x<-#  -#<x\le#  #a-b\ge#  (-#,#]  (-\infty,-#)\cup[#,\infty)  \{x|x>#\}  x\ne#  x\equiv#\pmod{#}
(#,-#,#)  P=(#,#)  \{-#,#\}  x=#,y=-#  #\pm\sqrt{#}  1,#,\ldots,#n  \begin{pmatrix}#&-#\\#&a\end{pmatrix}
"""


@pytest.fixture(scope="module")
def grader():
    with Grader(RewardConfig(workers=1)) as grader:
        yield grader


def paid(grader, golds):
    pairs = [(gold, copy) for gold in golds for copies in near_misses(gold_answer(gold)) for copy in copies]
    verdicts = grader.grade(Submission(gold, rf"\boxed{{{copy}}}") for gold, copy in pairs)
    assert len(pairs) >= len(golds)
    return [pair for pair, verdict in zip(pairs, verdicts, strict=True) if verdict.reward or verdict.killed]


@pytest.mark.parametrize("shape", SHAPES.split())
@settings(max_examples=3)
@given(st.lists(st.integers(2, 29), min_size=4, max_size=4, unique=True))
def test_no_changed_copy_scores(grader, shape, numbers):
    gold = shape
    for number in numbers:
        gold = gold.replace("#", str(number), 1)
    assert grader.grade([Submission(gold, rf"\boxed{{{gold}}}")])[0].success
    assert paid(grader, [gold]) == []


def test_a_tower_of_powers_refuses_its_changed_copies_without_a_kill(grader):
    assert paid(grader, ["2^{3^{2020}}", "4^{4^{4^2}}+1"]) == []


def test_each_kind_of_place_is_changed():
    assert [copies[0] for copies in near_misses(r"2x-\pi")] == [r"3x-\pi", r"2w-\pi", r"2x+\pi"]


def test_no_public_gold_accepts_a_changed_copy(grader, public_data):
    with (public_data / "responses/qwen_math_800.jsonl").open(encoding="utf-8") as file:
        golds = {json.loads(line)["gold"] for line in file}
    for path in (public_data / "benchmarks").iterdir():
        found = load_problems(Source(str(path), SourceOptions()), grader.usable_golds)
        golds |= {entry.problem.gold for entry in found.entries}
    assert paid(grader, sorted(golds)) == []
    assert grader.near_misses(sorted(golds)) == {}


PIECES = r"""x y 0 1 2 .5 + - / ^ ! ( ) { } | = < , i e \pi \infty \frac \sqrt \sin \ln \log_ \binom \approx \% \pm
\lfloor \rfloor \max( \gcd( \mod f( ' _ \arctan"""
texts = st.lists(st.sampled_from(PIECES.split()), min_size=1, max_size=6).map(" ".join)


@settings(max_examples=300)
@given(texts, st.sampled_from(["x", "2", "x=2", "y<x", r"\frac12"]))
def test_no_text_breaks_a_worker(grader, text, other):
    verdicts = grader.grade(
        [Submission(other, rf"\boxed{{{text}}}"), Submission(text, rf"\boxed{{{other}}}")]
    )
    assert not any(verdict.killed for verdict in verdicts)
