"""A resumed run says when the code of a tool or an environment has changed."""

import json
import sys

import pytest

from cero.config import load_config
from cero.config.loading import as_overrides
from cero.reward import Grader
from cero.training.preflight.user_code import introduce_rewards

RULES = """
class Base:
    def reset(self, seed):
        return "Go", {}
def prize():
    return 10
"""
GAME = '''
from functools import cache
from its_rules import Base, prize
class Game(Base):
    """A game."""
    made, lives = 0, 3
    def __init__(self):
        Game.made += 1
    @property
    def over(self):
        return self.lives < 1
    def step(self, text):
        return "", prize(), self.over, False, {}
@cache
def look(word: str):
    return word.upper()
make = lambda: Game()
'''


@pytest.mark.parametrize("handed_over", [False, True])
@pytest.mark.parametrize(
    ("old", "new", "blamed"),
    [
        ('"""A game."""', '"""The game."""  # and a comment', None),
        ("= 0, 3", "= 9, 3", None),
        ("= 0, 3", "= 0, 4", "environment"),
        ("< 1", "< 2", "environment"),
        ("False, {}", "True, {}", "environment"),
        ('"Go"', '"Come"', "environment"),
        ("return 10", "return 11", "environment"),
        ("upper", "lower", "tool"),
        ("serve()", "serve(2)", "MCP server"),
    ],
)
def test_a_change_is_named(tmp_path, monkeypatch, caplog, old, new, blamed, handed_over):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    home = "<python>" if handed_over else "its_game"
    tools = [f"{home}:look", "calc", {"mcp": ["python", str(tmp_path / "server.py")]}]
    factory = f"{home}:{'make' if handed_over else 'Game'}"
    config = load_config("tiny.yaml", as_overrides({"environment": {"factory": factory, "tools": tools}}))

    def start(before, *change):
        for name, text in {"its_rules": RULES, "its_game": GAME, "server": "serve()"}.items():
            (tmp_path / f"{name}.py").write_text(text.replace(*change))
        module = __import__("its_game")
        objects = {"<python>:look": module.look, "<python>:make": module.make}
        try:
            with Grader(config.reward) as grader:
                return json.loads(json.dumps(introduce_rewards(config, grader, before, objects)))
        finally:
            del sys.modules["its_game"], sys.modules["its_rules"]

    start(start({}, old, old), old, new)
    changes = [message for message in caplog.messages if "has changed" in message]
    assert [f"the code of the {blamed} " in message for message in changes] == [True] * bool(blamed)
