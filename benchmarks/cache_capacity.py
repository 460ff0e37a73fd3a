"""A game of 16 turns on vLLM, whose KV cache holds a third of a step's episodes.

It is played with episodes opened by the cache's room, and with all of them open. Run nothing else meanwhile.
"""

import argparse
import itertools
import random
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from benchmarks.speed.cases import COMMON, UNCOMPILED, Case, download_model
from benchmarks.speed.measuring import run_cero
from cero.config.learner import ModelConfig
from cero.models.names import ON_THE_HUB
from cero.models.source import open_model
from cero.training.preflight.memory import kv_bytes_a_token

TURNS, TURN_TOKENS, DIGITS = 16, 8, 88  # vLLM reuses only whole blocks of 32 tokens, so a turn spans several
OPENING_TOKENS, EPISODE_TOKENS = 128, 1664  # limits that the game nearly reaches
CACHE_SHARE = 0.38  # a third, and the margin that the scheduler leaves
EQUAL = ("batch_rollouts", "turns_mean", "response_tokens_mean", "environment_failures")
SHOWN = ("computed_token_ratio", "decode_steps", "generate_seconds")
_games = itertools.count()


class Digits:
    """Each digit is a token, and no two episodes are told the same. All earn nothing, which spares the learner."""

    def reset(self) -> tuple[str, dict[str, Any]]:
        self._rng, self._turns = random.Random(next(_games)), 0
        return self._told(), {}

    def step(self, text: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        self._turns += 1
        return self._told(), 0.0, self._turns == TURNS, False, {}

    def _told(self) -> str:
        return "".join(self._rng.choices("0123456789", k=DIGITS))


def arms(model: str, episodes: int, steps: int, scratch: Path, overrides: Sequence[str]) -> list[Case]:
    """As in the `tools` case, no turn ends early, so that both arms sample the same number of tokens."""
    (data := scratch / "rows.jsonl").write_text(
        "".join(f'{{"prompt": "{n}"}}\n' for n in range(episodes * steps))
    )
    cache_tokens = CACHE_SHARE * episodes * (OPENING_TOKENS + EPISODE_TOKENS)
    cache_bytes = cache_tokens * kv_bytes_a_token(open_model(ModelConfig(path=model)).config, 4)
    settings = (
        *COMMON,
        UNCOMPILED,
        f"model.path={model}",
        f"data.train={data}",
        f"data.max_prompt_tokens={OPENING_TOKENS}",
        "environment.factory=benchmarks.cache_capacity:Digits",
        f"environment.max_turns={TURNS}",
        f"environment.max_turn_tokens={TURN_TOKENS}",
        f"rollout.max_new_tokens={EPISODE_TOKENS}",
        f"rollout.cpu_kv_cache_gib={cache_bytes / 2**30}",
        "allocator.group_size=2",
        f"trainer.batch_rollouts={episodes}",
        *overrides,
    )
    return [
        Case("by_room", steps, settings, episodes=True),
        Case("all_open", steps, (*settings, f"environment.concurrency={episodes}"), episodes=True),
    ]


def require_same_games(by_room: Mapping[str, Any], all_open: Mapping[str, Any]) -> None:
    found = [{key: step[key] for key in EQUAL} for step in (by_room, all_open)]
    if found[0] != found[1] or by_room["turns_mean"] != TURNS:
        raise RuntimeError(f"both arms must play {TURNS} turns alike, but played {found[0]} and {found[1]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--model", default=ON_THE_HUB, help="builtin:tiny shows the ratio quickly, but no times"
    )
    parser.add_argument(
        "--episodes", type=int, default=6, choices=range(4, 257, 2), metavar="N", help="a step"
    )
    parser.add_argument("--steps", type=int, default=1)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="for both arms")
    args = parser.parse_args()
    download_model(args.model)
    played = []
    with tempfile.TemporaryDirectory() as folder:
        for arm in arms(args.model, args.episodes, args.steps, Path(folder), args.overrides):
            played.append(steps := run_cero(arm, 0, Path(folder)).steps)
            for step in steps:
                shown = (f"{key} {round(step[key], 2):g} " for key in SHOWN)
                print(f"{arm.name:<10}step {step['step']} ", *shown, flush=True)
    for pair in zip(*played, strict=True):
        require_same_games(*pair)
    first = played[0][0]
    print(f"Both played {first['batch_rollouts']} episodes of {TURNS} turns a step, and sampled ", end="")
    print(f"{first['response_tokens_mean']:g} tokens in each.")


if __name__ == "__main__":
    main()
