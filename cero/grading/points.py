"""Comparing formulas by their values at a few fixed points, to as many digits as their sizes call for."""

import math
import operator
import random
from collections.abc import Callable, Iterator, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import mpmath

from cero.grading.formulas import ANGLE_FUNCTIONS, Tree, branches, names_in

Point = dict[str, float]

SCALES = (1, 0.3, 7, 120, 5000)
NEGATIVE_SCALES = (1, 5000)
ROUGH_BITS = 192
WIDEST_SPREAD = 640  # in bits either side of 1. Beyond it a sample is rough
MOST_EXACT_BITS = 10**6
LARGEST_ARGUMENT = 2**64  # of a power, factorial or periodic function
# Between two steps, unequal formulas agree.
STEPS = {"floor", "ceil", "mod", "max", "min", "gcd", "lcm"}


class Trust(Enum):
    """Only the best points that a pair has decide."""

    FULL = auto()
    OUTSIDE = auto()  # of both domains, where 1/√x and √(1/x) differ only by a convention
    ROUGH = auto()  # too large to tell near values apart


class Sample(NamedTuple):
    values: list[Any]
    noise: Any  # smaller differences are rounding
    spread: int  # in bits, from 1 to the largest or smallest number on the way

    @property
    def is_rough(self) -> bool:
        return self.spread > WIDEST_SPREAD


def same_values(first: Tree, second: Tree) -> bool | None:
    """None where the points cannot tell."""
    kinds = {part[0] for tree in (first, second) for part in branches(tree)}
    names = names_in(first, second)
    agreements: dict[Trust, list[bool]] = {trust: [] for trust in Trust}
    for point in _points(names):
        try:
            sample = sample_at([first, second], point)
        except OverflowError:
            agreements[Trust.ROUGH].append(True)
            continue
        if sample is None:
            continue
        one, other = sample.values
        outside = "i" not in kinds and min(abs(one.imag), abs(other.imag)) > sample.noise
        trust = Trust.ROUGH if sample.is_rough else Trust.OUTSIDE if outside else Trust.FULL
        agreements[trust].append(_within(one, other, sample.noise))
        if not all(agreements[Trust.FULL]):
            return False
    best = next((trust for trust in Trust if agreements[trust]), None)
    if best is None or not all(agreements[best]):
        return False
    return None if best is Trust.ROUGH or (names and kinds & STEPS) else True


def constant_ratio(first: Tree, second: Tree, varying: str | None = None) -> Any:
    """`first / second` if it is the same at every point, or else 0. `varying` holds all other names still."""
    names, ratio = names_in(first, second), ("/", first, second)
    if any(part[0] in STEPS for part in branches(ratio)):
        return 0
    points = list(_points(names))
    samples: list[Sample] = []
    for point in points:
        try:
            sample = sample_at([ratio], {**points[0], varying: point[varying]} if varying else point)
        except OverflowError:
            continue
        if sample and not sample.is_rough:
            samples.append(sample)
            if not _within(sample.values[0], samples[0].values[0], max(sample.noise, samples[0].noise)):
                return 0
    return samples[0].values[0] if len(samples) > 2 and abs(samples[0].values[0]) > samples[0].noise else 0


def can_be_written_out(tree: Tree) -> bool:
    """Not a tower of powers, on which exact arithmetic would never end."""
    try:
        sample = sample_at([tree], next(_points(names_in(tree))))
    except OverflowError:
        return False
    return sample is None or sample.spread <= MOST_EXACT_BITS


def sample_at(trees: Sequence[Tree], point: Point) -> Sample | None:
    """None where a formula is undefined. Raises OverflowError for a tower of powers."""
    sizes = [0]
    try:
        with mpmath.workprec(ROUGH_BITS):
            values = [_value(tree, point, sizes) for tree in trees]
        if (spread := max(sizes)) > WIDEST_SPREAD:
            return Sample(values, mpmath.ldexp(max(map(abs, values)), -ROUGH_BITS // 2), spread)
        # In steps, since mpmath builds its tables anew for each precision.
        with mpmath.workprec(256 * math.ceil((2 * spread + ROUGH_BITS) / 256)):
            values = [_value(tree, point, sizes) for tree in trees]
    except (ZeroDivisionError, ValueError):  # a pole, or a whole or real number was needed
        return None
    return Sample(values, mpmath.ldexp(1, -spread - ROUGH_BITS // 2), spread)


def _within(one: Any, other: Any, noise: Any) -> bool:
    return bool(one == other or abs(one - other) <= noise < mpmath.inf)


def _points(names: set[str]) -> Iterator[Point]:
    """Positive at each scale, then with one name negative at a time, which tells |x| from x."""
    signed = [(scale, name) for name in sorted(names) for scale in NEGATIVE_SCALES]
    for scale, negative in [*((scale, "") for scale in SCALES), *signed] if names else [(1, "")]:
        yield {
            name: (-1 if name == negative else 1) * scale * random.Random(f"{name} {scale}").uniform(0.5, 1.5)
            for name in names
        }


def _value(tree: Tree, point: Point, sizes: list[int]) -> Any:
    kind, *parts = tree
    operands = [_value(part, point, sizes) for part in parts if isinstance(part, tuple)]
    if kind == "number":
        value = mpmath.mpf(parts[0].numerator) / parts[0].denominator
        sizes.append(parts[0].denominator.bit_length())
    elif kind == "name":
        value = mpmath.mpf(point[parts[0]])
    elif kind == "call":
        value = _unknown_function(mpmath.mpf(point[parts[0]]), operands)
    else:
        value = OPERATIONS[kind](*operands)
    if mpmath.isnan(value):
        raise ValueError("undefined")
    if value and mpmath.isfinite(value):
        sizes.append(abs(mpmath.mag(value)))
    return value


def _unknown_function(value: Any, arguments: Sequence[Any]) -> Any:
    """A stand-in that obeys no identity: it is not linear, even or symmetric."""
    for argument in arguments:
        shifted = value + (argument if mpmath.isfinite(argument) else mpmath.sign(argument) * mpmath.euler)
        value = shifted + value / (shifted**2 + mpmath.catalan)
    return value


def _bounded(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        if abs(operands[-1]) > LARGEST_ARGUMENT:
            raise OverflowError
        return function(*operands)

    return apply


def _power(base: Any, exponent: Any) -> Any:
    """An odd root of a negative number is real."""
    if not base.imag and base.real < 0 and not exponent.imag:
        for degree in range(1, 16, 2):
            if mpmath.isint(numerator := _snapped(exponent * degree)):
                return (-1) ** (int(numerator) % 2) * (-base) ** exponent
    return base**exponent


def _snapped(value: Any) -> Any:
    """A real number, without the rounding that would put log₂8 just under 3."""
    if value.imag or not mpmath.isfinite(value):
        raise ValueError("not real")
    nearest = mpmath.nint(value.real)
    return nearest if _within(value, nearest, abs(nearest) * mpmath.eps * 2**16) else value.real


def _of_whole_numbers(function: Callable[..., int]) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        if not all(mpmath.isint(_snapped(operand)) for operand in operands):
            raise OverflowError  # as with a tower of powers, the points cannot tell
        return mpmath.mpf(function(*(int(_snapped(operand)) for operand in operands)))

    return apply


_ANGLES = [f"{name}{kind}" for name in ANGLE_FUNCTIONS.split("|") for kind in ("", "h")]
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": _bounded(_power),
    "!": _bounded(mpmath.factorial),
    "!!": _bounded(mpmath.fac2),
    "()": operator.pos,
    "calculus": operator.pos,
    "pi": lambda: +mpmath.pi,
    "e": lambda: +mpmath.e,
    "i": lambda: mpmath.j,
    "infinity": lambda: mpmath.inf,
    "abs": abs,
    "ln": mpmath.ln,
    "exp": _bounded(mpmath.exp),
    "Gamma": _bounded(mpmath.gamma),
    "binomial": _bounded(mpmath.binomial),
    "floor": lambda value: mpmath.floor(_snapped(value)),
    "ceil": lambda value: mpmath.ceil(_snapped(value)),
    "mod": lambda value, modulus: _snapped(value) % _snapped(modulus),
    "max": lambda *values: max(map(_snapped, values)),
    "min": lambda *values: min(map(_snapped, values)),
    "gcd": _of_whole_numbers(math.gcd),
    "lcm": _of_whole_numbers(math.lcm),
    **{name: _bounded(getattr(mpmath, name)) for name in _ANGLES},
    **{f"arc{name}": getattr(mpmath, f"a{name}") for name in _ANGLES},
}
