import gc
import importlib
import subprocess
import sys

import pytest

from cero.garbage import as_if_missing, loading_libraries

IN_A_COMMAND = """
import gc, sys, weakref
from cero.garbage import loading_libraries, own_the_process

class Cycle:
    def __init__(self):
        self.itself = self

def outlives_a_collection():
    left = weakref.ref(Cycle())
    with loading_libraries():
        pass
    gc.collect()
    return left() is not None

print(outlives_a_collection())
own_the_process()
print(outlives_a_collection())
with loading_libraries():
    tool = Cycle()
    tool.log = open(sys.argv[1], "w")
tool.log.write("never closed")
sys.exit("its last words")
"""


def test_only_a_command_freezes_and_its_exit_loses_nothing_written(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", IN_A_COMMAND, tmp_path / "log"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (1, "False\nTrue\n", "its last words\n")
    assert (tmp_path / "log").read_text() == "never closed"


def test_the_collector_is_back_on_after_an_import_that_fails():
    with pytest.raises(ImportError), loading_libraries():
        assert not gc.isenabled()
        raise ImportError
    assert gc.isenabled()


def test_a_module_is_missing_only_for_a_while_and_never_once_it_is_loaded(tmp_path, monkeypatch):
    (tmp_path / "slow_to_load.py").write_text("LOADED = True")
    monkeypatch.syspath_prepend(tmp_path)
    with as_if_missing("slow_to_load"), pytest.raises(ImportError):
        importlib.import_module("slow_to_load")
    loaded = importlib.import_module("slow_to_load")
    with as_if_missing("slow_to_load"):
        assert importlib.import_module("slow_to_load") is loaded
