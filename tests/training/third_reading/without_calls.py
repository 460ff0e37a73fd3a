def score(prompts, completions):
    assert all(turn.keys() == {"role", "content"} for turns in prompts + completions for turn in turns)
    return [len(turns[0]["content"]) % 2 for turns in completions]
