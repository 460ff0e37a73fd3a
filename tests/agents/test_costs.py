"""One episode must not hold up the others, however much it sends."""

import openai
import pytest

from cero.chat.shield import Shield
from cero.rollout.episodes import matching
from tests.agents.scripted import chat, table


@pytest.mark.parametrize("goes_on", [False, True])
def test_a_huge_message_is_refused_without_being_tokenised(monkeypatch, goes_on):
    tokenised, encode_all = [], Shield.encode_all
    monkeypatch.setattr(
        Shield, "encode_all", lambda self, texts: tokenised.extend(texts) or encode_all(self, texts)
    )

    def agent(base_url, api_key, prompt):
        reply = chat(base_url, api_key, prompt)
        before = [prompt, {"role": "assistant", "content": reply.content}] if goes_on else []
        with pytest.raises(openai.BadRequestError, match="maximum context length"):
            chat(base_url, api_key, *before, "word " * 800_000)
        return 1.0

    with table(agent, "Fine.") as episodes:
        assert episodes.play()[1].reward == 1
    assert 0 < sum(map(len, tokenised)) < 200_000


def test_the_bookkeeping_grows_as_the_calls_do(monkeypatch):
    looks, key = [], matching._key
    monkeypatch.setattr(matching, "_key", lambda message: looks.append(1) or key(message))

    def agent(base_url, api_key, calls):
        for number in range(calls):
            chat(base_url, api_key, f"Question {number}.")
        return 1.0

    work = []
    with table(agent, "A") as episodes:
        for calls in (10, 100):
            looks.clear()
            assert episodes.play(calls=calls)[0].episode.model_calls == calls
            work.append(len(looks))
    assert work[1] < 12 * work[0]
