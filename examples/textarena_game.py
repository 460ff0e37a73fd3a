"""A TextArena game for one player, as an environment. It needs `pip install textarena`.

cero-train --config demo.yaml environment.factory=examples.textarena_game:GuessTheNumber data.train=builtin:seeds \\
    eval.sets=builtin:seeds rollout.max_new_tokens=256 allocator.budget=1024 output_dir=runs/guess_the_number
"""

from typing import Any

import textarena


class GuessTheNumber:
    def __init__(self) -> None:
        self._game = textarena.make("GuessTheNumber-v0-raw")

    def reset(self, seed: int) -> tuple[str, dict[str, Any]]:
        self._game.reset(num_players=1, seed=seed)
        return self._news(), {}

    def step(self, text: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        done, info = self._game.step(text)
        reward = self._game.close()[0][0] if done else 0.0
        return self._news(), reward, done, False, info

    def _news(self) -> str:
        """A raw game gives only what is new. The player's own moves are in the conversation already."""
        player, messages = self._game.get_observation()
        return "\n".join(text for sender, text, _ in messages if sender != player)
