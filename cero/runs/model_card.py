"""The README.md beside a run's weights, in the form that the Hugging Face hub shows."""

import re
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from cero.config import Config
from cero.config.loading import build_config
from cero.config.yaml_text import dump_yaml
from cero.credentials.scrubbing import scrubbed
from cero.evaluation.conditions import comparable
from cero.evaluation.scores import REWARD
from cero.models.adapter_folder import is_adapter_folder
from cero.records import accuracy
from cero.runs import folder as files
from cero.runs.evaluations import read_evaluations, read_start
from cero.runs.folder import EVAL_OVERLAP, RunFolder
from cero.runs.identity_file import read_identity
from cero.runs.public_settings import LOCAL, is_on_the_hub, public_settings

CARD = "README.md"
PACKAGES = ("cero-rl", "torch", "transformers")
MARKUP = re.compile(r"[\\`*\[\]<>|&~$#{}]|(?<![^\W_])_|_(?![^\W_])")
Row = Mapping[str, Any]


def write_card(run: RunFolder, state: Row, rollouts: int, folder: Path) -> None:
    """`state` is that of the weights in `folder`, as a checkpoint's state.json has it."""
    identity = read_identity(run)
    assert identity
    config = build_config(identity["config"])
    settings, adapter = public_settings(config), is_adapter_folder(str(folder))
    base = settings["model"]["path"]
    relation = "adapter" if adapter else "finetune"
    head = {
        **({"base_model": base, "base_model_relation": relation} if is_on_the_hub(base) else {}),
        "library_name": "peft" if adapter else "transformers",
        "pipeline_tag": "text-generation",
        "tags": ["cero", *["lora"] * adapter],
    }
    versions = ", ".join(f"{d.name} {d.version}" for name in PACKAGES for d in _installed(name))
    parts = [
        f"---\n{dump_yaml(head)}---",
        f"# {'LoRA adapters for ' * adapter}{_text(base.removeprefix(LOCAL))}, trained with CERO",
        f"The base model is {_model(base)}."
        + (" The LoRA adapters are merged into it." if config.lora.rank and not adapter else ""),
        "## Training",
        "\n".join(_stages(settings, state, rollouts)) or "No update had been made yet.",
        "## Scores",
        *_scores(config, run, state),
        "## Config",
        f"Of a local file or folder, only the name is given. This card was written with {versions}.",
        _as_code(dump_yaml(settings)),
    ]
    (folder / CARD).write_text("\n\n".join(parts) + "\n", encoding="utf-8", errors="backslashreplace")


def _stages(settings: Row, state: Row, rollouts: int) -> Iterator[str]:
    if updates := state.get("sft_step"):
        yield f"- Supervised fine-tuning (SFT): {updates:,} updates."
    step = state["step"]
    led_steps, led_rollouts = state.get("rewards_began", (0, 0)) or (step, rollouts)
    if led_steps:
        teacher = _model(settings["teacher"]["path"])
        yield f"- Distillation from {teacher}: {led_steps:,} steps on {led_rollouts:,} rollouts."
    if step > led_steps:
        yield (
            f"- Reinforcement learning: {step - led_steps:,} steps on {rollouts - led_rollouts:,} rollouts, "
            f"allocated by {_text(settings['allocator']['name'])}."
        )


def _scores(config: Config, run: RunFolder, state: Row) -> list[str]:
    # Step 0 is the model after all of SFT.
    by_step = {} if state.get("in_sft") else {row["step"]: row for row in read_evaluations(run)}
    before = read_start(run) if config.sft.data else by_step.get(0)
    if (after := by_step.get(state["step"])) is None:
        return ["These weights were not evaluated."]
    lines = ["| Set | Measure | Before training | This model |", "| --- | --- | --- | --- |"]
    headlines = {
        name: own.get("headline") for own in (after, *after.get("tasks", {}).values()) for name in own["sets"]
    }
    for name, measures in after["sets"].items():
        earlier = before["sets"][name] if before and comparable(before, after, [name]) else {}
        shares = [measure for measure in measures if not measure.startswith(REWARD)]
        says_more = REWARD in measures and abs(measures[REWARD]["value"] - accuracy(measures)["value"]) > 1e-9
        if headlines[name] == "reward":
            shown = [REWARD, *shares[:1] * bool(accuracy(measures)["value"])]
        else:
            shown = [shares[0], shares[-1], *[REWARD] * says_more]
        lines += [
            f"| {_text(name)} | {m} | {_estimate(earlier, m)} | {_estimate(measures, m)} |" for m in shown
        ]
    return [
        "\n".join(lines),
        "The sets are those of `eval.sets` below. avg@k is the share of k responses that are right, and pass@k the "
        "chance that one of k is. The brackets hold 95% intervals.",
        *_caveats(after, run.read_json(files.IDENTITY).get(EVAL_OVERLAP, {})),
    ]


def _caveats(scores: Row, overlap: Row) -> Iterator[str]:
    for name in scores["sets"]:
        counts = scores.get("counts", {}).get(name, {})
        causes = {"truncated": "were truncated", "killed": "were killed in grading", "failed": "failed"}
        losses = [f"{counts[kind]:,} {cause}" for kind, cause in causes.items() if counts.get(kind)]
        if losses:
            yield f"Of this model's {counts['samples']:,} samples on {_text(name)}, {' and '.join(losses)}."
        if found := overlap.get(name):
            line = (
                f"The data held {found['matched']:,} of the {found['problems']:,} problems of {_text(name)}."
            )
            if found["dropped"]:
                line += f" The {found['dropped']:,} matching rows were dropped."
            if found["kept"]:
                line += f" **The model was trained on {found['kept']:,} matching rows, so that score is too high.**"
            yield line


def _estimate(measures: Row, measure: str) -> str:
    if measure not in measures:
        return "not measured"
    form, score = ".3f" if measure == REWARD else ".1%", measures[measure]
    return f"{score['value']:{form}} [{score['low']:{form}}, {score['high']:{form}}]"


def _model(place: str) -> str:
    if is_on_the_hub(place):
        return f"[{_text(place)}](https://huggingface.co/{place})"
    return _text(place.removeprefix(LOCAL)) + ", from a local folder" * place.startswith(LOCAL)


def _text(text: str) -> str:
    return MARKUP.sub(r"\\\g<0>", " ".join(scrubbed(text).split()))


def _as_code(text: str) -> str:
    fence = "`" * max([3, *(len(ticks) + 1 for ticks in re.findall("`+", text))])
    return f"{fence}yaml\n{text}{fence}"


def _installed(name: str) -> list[metadata.Distribution]:
    return list(metadata.distributions(name=name))[:1]
