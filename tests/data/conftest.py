import json

import pytest

from cero.config import Config
from cero.config.data import SourceOptions
from cero.data.prepare import prepare_data
from cero.data.problems import load_problems
from cero.data.sources import Source
from tests.setups import renderer_with


def usable_golds(golds):
    return [gold != "unreadable" for gold in golds]


@pytest.fixture
def jsonl(tmp_path):
    def write(rows, name="problems.jsonl"):
        path = tmp_path / name
        path.write_text("".join(json.dumps(row) + "\n" for row in rows))
        return str(path)

    return write


@pytest.fixture
def load():
    def run(location, held_out=False, pass_rate_column=None, **options):
        source = Source(str(location), SourceOptions(**options), held_out, pass_rate_column)
        return load_problems(source, usable_golds)

    return run


@pytest.fixture
def prepare():
    def run(tokenizer=None, *, sets=(), reward=None, eval_only=False, skip_unreachable=False, **data):
        config = Config(
            output_dir="run", model={"path": "model"}, data=data, eval={"sets": sets}, reward=reward or {}
        )
        return prepare_data(
            config,
            renderer_with(tokenizer, config.data),
            usable_golds,
            eval_only=eval_only,
            skip_unreachable=skip_unreachable,
        )

    return run


@pytest.fixture
def make_tokenizer():
    """One token a byte, with a post-processor that adds special tokens as Llama's does."""
    from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors
    from transformers import PreTrainedTokenizerFast

    def make(chat_template=None, adds="<s> $A"):
        symbols = ["<s>", "</s>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
        backend = Tokenizer(models.BPE({symbol: index for index, symbol in enumerate(symbols)}, []))
        backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
        backend.decoder = decoders.ByteLevel()
        backend.post_processor = processors.TemplateProcessing(adds, special_tokens=[("<s>", 0), ("</s>", 1)])
        return PreTrainedTokenizerFast(
            tokenizer_object=backend, bos_token="<s>", eos_token="</s>", chat_template=chat_template
        )

    return make
