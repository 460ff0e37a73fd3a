"""Made-up run folders."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cero.batch.buffer import Buffer
from cero.config import Config
from cero.evaluation.scores import score_sets
from cero.records import Episode, Group, Rollout, Verdict
from cero.runs import folder as files
from cero.runs.folder import RunFolder, json_lines
from cero.runs.samples import group_sample
from cero.training.evaluation import score_groups
from tests.setups import stopped

MARKUP = '</pre></svg><script>alert(1)</script><img src="x">{{ 7 * 7 }}'


def write_run(
    path, *, seed=0, allocator=None, steps=4, prompts=20, solved=None, finished=True, text="", model="m"
):
    """Each step spends 100 rollouts. Each set has 10 problems: 1 is solved at first, and `solved` at the end.

    The files are as the first release wrote them.
    """
    allocator, solved = allocator or {"name": "cero"}, {"aime": 5} if solved is None else solved
    folder = RunFolder(path)
    config = Config.model_validate(
        {"output_dir": str(path), "seed": seed, "model": {"path": model}, "allocator": allocator}
    )
    facts = {"prompts": prompts, "data_digest": "x", "budget": 100 * max(steps, 4)}
    folder.write_json(
        files.IDENTITY, {"format": 1, "id": "x", "facts": facts, "config": config.model_dump(mode="json")}
    )
    columns = {
        "text": [f"problem {i}{text}" for i in range(prompts)],
        "gold": [f"{i}{text}" for i in range(prompts)],
    }
    pq.write_table(pa.table({**columns, "rollouts": [0] * prompts}), folder / files.PROMPTS)
    seconds = {
        "generate_seconds": 4,
        "reward_seconds": 1,
        "learner_seconds": 2,
        "sync_seconds": 0.5,
        "step_seconds": 8,
    }
    price = {"price": 0.5} if allocator["name"] == "cero" else {}
    metrics = [
        {
            "step": step,
            "rollouts_used": 100 * step,
            "reward_mean": step / steps,
            "effective_prompt_ratio": 0.5 + seed / 10,
            **seconds,
            **price,
        }
        for step in range(1, steps + 1)
    ]
    folder.write(files.METRICS, json_lines(metrics))
    # Prompt 0 gets 50 rollouts at every step, half of them right. Five others get 10 each, all wrong.
    groups = [
        (step + 1, *group)
        for step in range(steps)
        for group in [(0, 50, 25), *((1 + (5 * step + i) % (prompts - 1), 10, 0) for i in range(5))]
    ]
    folder.write(
        files.HISTORY,
        "prompt_index,samples,successes,epoch\n" + "".join(f"{i},{n},{s},0\n" for _, i, n, s in groups),
    )
    samples = [
        {"step": step, "prompt_index": i, "response": f"reply {step}{text}", "reward": 0.0}
        for step, i, _, _ in groups
    ]
    folder.write(files.SAMPLES, json_lines(samples))
    evaluations = [
        {"step": step, "rollouts_used": 100 * step, "seconds": 3}
        | score_sets({name: [4] * wins + [0] * (10 - wins) for name, wins in by_set.items()}, 4)
        for step, by_set in {steps: solved, 0: dict.fromkeys(solved, 1)}.items()
        if by_set
    ]
    folder.write(files.EVALS, json_lines(reversed(evaluations)))
    if finished:
        folder.write_json(files.SUMMARY, {"stopped_by": "allocator", "unspent_reason": None})
    return path


def episode(reward, *outcomes, words="Done.", failure="", truncated=False):
    """A rollout and its verdict. Each outcome is a tool's name and its error."""
    messages = []
    for name, error in outcomes:
        call = {"type": "function", "function": {"name": name or "made_up", "arguments": {"query": "tides"}}}
        reply = {"role": "tool", "name": name, "content": f"Error: {error}" if error else "High at noon."}
        messages += [{"role": "assistant", "content": "", "tool_calls": [call]}, reply]
    played = Episode(
        [{"role": "system", "content": "Use the tools."}, {"role": "user", "content": "When is high tide?"}],
        [*messages, {"role": "assistant", "content": words}],
        turns=len(outcomes) + 1,
        last_words=words,
        tool_calls=len(outcomes),
        tool_errors=sum(bool(error) for _, error in outcomes),
        tool_outcomes=list(map(list, outcomes)),
        failure=failure,
    )
    rollout = Rollout(np.zeros(2, np.int32), np.zeros(2, np.float32), stopped(truncated), episode=played)
    if reward is None:
        return rollout, Verdict(0.0, False, scored=False)
    return rollout, Verdict(reward, reward >= 1, parts={"judge": reward - 0.1, "form": 0.1}, deciding=reward)


def group_of(*episodes):
    return Group([1], *map(list, zip(*episodes, strict=True)))


def sample_of(step, group):
    return {"step": step, "prompt_index": 0} | group_sample(group, lambda rollout: rollout.episode.last_words)


def write_agent_run(path, text=""):
    """Four steps of two groups, with a judge that never gives 1. Every call to `search` fails."""
    folder, search, clock = (
        RunFolder(write_run(path)),
        (f"search{text}", f"KeyError: 'url'{text}"),
        ("clock", ""),
    )
    crash = episode(None, words=f"Take the lamp.{text}", failure=f"OSError: no lamp{text}")
    faulty = [
        group_of(
            episode(0.5, search),
            episode(0.2, search, search, words="No idea."),
            episode(0.8, clock, words="Noon."),
        ),
        group_of(episode(0.3, clock), crash),
        group_of(episode(0.0, search, ("", "there is no such tool"), words="Well, the", truncated=True)),
        group_of(episode(0.9, clock), episode(0.9, clock)),
    ]
    steps, samples, buffer, spent = [], [], Buffer(8), 0
    for step, (group, row) in enumerate(zip(faulty, folder.read_rows(files.METRICS), strict=True), 1):
        groups = [group, group_of(episode(0.4 + step / 100))]
        buffer.add(groups, [True, True])
        spent += len(group.rollouts) + 1
        steps.append(row | buffer.drain()[1] | {"rollouts_used": spent})
        samples += [sample_of(step, each) for each in groups]
    folder.write(files.METRICS, json_lines(steps))
    folder.write(files.SAMPLES, json_lines(samples))
    config = Config.model_validate(
        {"output_dir": "-", "model": {"path": "m"}, "reward": {"function": "a:judge"}}
    )
    evaluations = [
        {"step": step, "rollouts_used": used, "seconds": 3}
        | score_groups(
            {"tides": [group_of(episode(mean + shift), crash) for shift in (-0.02, 0, 0.02)]}, config
        )
        for step, used, mean in [(0, 0, 0.4), (4, spent, 0.87)]
    ]
    folder.write(files.EVALS, json_lines(evaluations))
    return path
