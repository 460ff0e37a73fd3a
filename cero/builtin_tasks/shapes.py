"""`builtin:shapes`: count the circles among squares. It is for a pretrained model that sees."""

import random
import re

from PIL import Image, ImageDraw

from cero.images.store import images
from cero.records import Problem, problem_id

SHAPES = "builtin:shapes"
QUESTION = "How many circles are there?"
COLOURS = ("red", "green", "blue", "yellow", "orange", "purple")
NUMBERS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
SIDE, CELL = 192, 64
TRAINING, HELD_OUT = range(128), range(10_000, 10_064)  # seeds


def names_the_number(response: str, gold: str) -> float:
    """In any words, so that a gain is one in seeing and not in form."""
    words = [
        str(NUMBERS.index(word)) if word in NUMBERS else word for word in re.findall(r"\w+", response.lower())
    ]
    return float([word for word in words if word.isdigit()] == [gold])


def drawn(seed: int) -> tuple[Image.Image, str]:
    """Circles and squares, each in a cell of its own. With the number of circles."""
    rng = random.Random(seed)
    image = Image.new("RGB", (SIDE, SIDE), "white")
    pen, circles, squares = ImageDraw.Draw(image), rng.randint(1, 4), rng.randint(1, 2)
    cells = rng.sample(
        [(x, y) for x in range(0, SIDE, CELL) for y in range(0, SIDE, CELL)], circles + squares
    )
    for place, (x, y) in enumerate(cells):
        draw = pen.ellipse if place < circles else pen.rectangle
        size = rng.randint(CELL // 2, CELL - 8)
        left, top = x + rng.randint(2, CELL - size - 2), y + rng.randint(2, CELL - size - 2)
        draw((left, top, left + size, top + size), fill=rng.choice(COLOURS))
    return image, str(circles)


def shape_problems(*, held_out: bool) -> list[Problem]:
    problems = []
    for image, count in map(drawn, HELD_OUT if held_out else TRAINING):
        text = images().add(image).mark + QUESTION
        problems.append(Problem(problem_id(text), text, count))
    return problems
