import pytest


@pytest.fixture(scope="session")
def agent(tmp_path_factory):
    """The path of a config, whose model calls `roll`."""
    import json

    from tests.envs.agent import ROWS, build_agent

    folder = tmp_path_factory.mktemp("agent")
    (folder / "rows.json").write_text(json.dumps(ROWS))
    config = {
        "extends": "tiny.yaml",
        "model": {"path": str(build_agent(folder / "model"))},
        "data": {"train": str(folder / "rows.json"), "max_prompt_tokens": 64},
        "allocator": {"name": "uniform", "budget": 160},
        "environment": {"max_turns": 3, "retry_seconds": 0},
        "rollout": {"engine": "transformers", "max_new_tokens": 64},
        "trainer": {"batch_rollouts": 32},
        "eval": {"sets": [], "samples": 2},
        "checkpoint": {"every_steps": 1},
    }
    (folder / "agent.yaml").write_text(json.dumps(config))
    return folder / "agent.yaml"
