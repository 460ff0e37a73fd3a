import re
from datetime import datetime

import pytest

from cero.chat.clock import formatted
from cero.chat.probe import QUESTION
from cero.config.data import DataConfig
from cero.config.loading import build_config
from cero.errors import UserError
from tests.envs.staging import LLAMA, byte_tokenizer, real_template
from tests.setups import renderer_with


@pytest.mark.parametrize(
    ("template", "usual", "chosen"),
    [
        ("llama3_2", "26 Jul 2024", "01 Mar 2025"),
        ("gptoss", "2024-07-26", "2025-03-01"),
        ("mistral_medium_3_5_v2", "2024-07-26", "2025-02-28"),
    ],
)
def test_no_template_reads_the_clock(monkeypatch, template, usual, chosen):
    monkeypatch.delattr("transformers.utils.chat_template_utils.datetime")
    tokenizer = byte_tokenizer(real_template(template), *LLAMA)
    for date, shown in ((None, usual), ("2025-03-01", chosen)):
        assert shown in renderer_with(tokenizer, DataConfig(date=date)).text([QUESTION])


def test_every_field_is_written_as_in_the_c_locale_and_utc():
    form = "%a %A %b %B %c %d %-d %H %I %j %m %M %p %r %x %X %y %Y %Z %z %%b"
    for day in (f"2025-{month:02}-{month:02}" for month in range(1, 13)):
        assert formatted(day, form) == datetime.fromisoformat(day).strftime(form)
    assert formatted("1970-01-02", "%s") == "86400"


def test_a_date_that_is_none_or_does_nothing_is_refused(make_tokenizer):
    with pytest.raises(UserError, match=re.escape("'01/03/2025' is no day")):
        build_config({"output_dir": "run", "model": {"path": "m"}}, ["data.date=01/03/2025"])
    with pytest.raises(UserError, match="no chat template asks for today's date"):
        renderer_with(make_tokenizer("{{ messages[0].content }}"), DataConfig(date="2025-03-01"))
