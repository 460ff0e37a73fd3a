"""`builtin:shapes`: name the colour of the one circle among squares. It is for a pretrained model that sees."""

import random

from PIL import Image, ImageDraw

from cero.images.store import images
from cero.records import Problem, problem_id

SHAPES = "builtin:shapes"
QUESTION = "What color is the circle?"
COLOURS = ("red", "green", "blue", "yellow", "orange", "purple")
SIDE, CELL = 192, 64
TRAINING, HELD_OUT = range(96), range(10_000, 10_064)  # seeds


def names_the_colour(response: str, gold: str) -> float:
    """In any words, so that a gain is one in seeing and not in form."""
    return float([colour for colour in COLOURS if colour in response.lower()] == [gold])


def drawn(seed: int) -> tuple[Image.Image, str]:
    """A circle and five squares, each in a colour and a cell of its own. With the circle's colour."""
    rng = random.Random(seed)
    image = Image.new("RGB", (SIDE, SIDE), "white")
    pen, colours = ImageDraw.Draw(image), rng.sample(COLOURS, len(COLOURS))
    cells = rng.sample([(x, y) for x in range(0, SIDE, CELL) for y in range(0, SIDE, CELL)], len(COLOURS))
    for colour, (x, y) in zip(colours, cells, strict=True):
        draw = pen.ellipse if colour == colours[0] else pen.rectangle
        size = rng.randint(CELL // 2, CELL - 8)
        left, top = x + rng.randint(2, CELL - size - 2), y + rng.randint(2, CELL - size - 2)
        draw((left, top, left + size, top + size), fill=colour)
    return image, colours[0]


def shape_problems(*, held_out: bool) -> list[Problem]:
    problems = []
    for image, colour in map(drawn, HELD_OUT if held_out else TRAINING):
        text = images().add(image).mark + QUESTION
        problems.append(Problem(problem_id(text), text, colour))
    return problems
