"""`server.py SOCKET`: imports the slow libraries once, and forks for each rank that sitecustomize.py sends.

SOCKET is the descriptor of a listening socket. The server ends when its standard input closes.
"""

import gc
import importlib
import io
import json
import os
import runpy
import select
import signal
import socket
import sys
from contextlib import suppress
from pathlib import Path

# No module of CERO's: a fork imports those itself.
LIBRARIES = (
    "transformers.modeling_utils",
    "transformers.models.auto.tokenization_auto",
    "transformers.models.qwen3.modeling_qwen3",
    "pandas",
    "pyarrow.parquet",
    "deepspeed",
    "compressed_tensors",
    "vllm.entrypoints.llm",
    "vllm.v1.worker.cpu_worker",
    "vllm.model_executor.models.qwen3",
)
UNUSED = ("mlflow", "scipy.signal")  # hidden from them, as `as_if_missing` does in a command


def import_libraries():
    """Gives the variables that they set."""
    before = dict(os.environ)
    os.environ["DS_ACCELERATOR"] = "cpu"
    gc.disable()
    sys.modules.update(dict.fromkeys(UNUSED))
    for name in LIBRARIES:
        importlib.import_module(name)
    for name in UNUSED:
        del sys.modules[name]
    gc.freeze()
    gc.enable()
    return dict(os.environ.items() - before.items())


def serve(listener):
    """Returns only in a fork, with its rank's streams and request."""
    forks = {}  # by a rank's connection: its fork, and a descriptor that is ready once that ends
    while True:
        ready = select.select([sys.stdin, listener, *forks, *(end for _, end in forks.values())], [], [])[0]
        # A killed rank's fork must let go of its run's folder before the next one starts.
        for rank, (_, end) in list(forks.items()):
            if rank in ready or end in ready or sys.stdin in ready:
                finish(rank, *forks.pop(rank))
        if sys.stdin in ready:
            os._exit(0)
        if listener in ready:
            rank = listener.accept()[0]
            streams = socket.recv_fds(rank, 1, 3)[1]
            with rank.makefile() as lines:
                request = lines.readline()
            if request.endswith("\n"):  # or it was killed before it had asked
                if (pid := os.fork()) == 0:
                    for each in (listener, *forks):
                        each.close()
                    return rank, streams, json.loads(request)
                forks[rank] = pid, os.pidfd_open(pid)
            for stream in streams:
                os.close(stream)


def finish(rank, pid, end):
    os.kill(pid, signal.SIGKILL)
    code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    os.close(end)
    with rank, suppress(ConnectionError):  # a killed rank hears nothing
        rank.sendall(b"%d\n" % code)


def become(rank, streams, request, set_by_libraries):
    arguments, variables, folder, path, blocked = request
    signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
    with rank:
        rank.sendall(b"%d\n" % os.getpid())
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    for text in (sys.stdout, sys.stderr):  # in place, since loggers hold them. They recall if they could seek
        raw = io.FileIO(text.fileno(), "w", closefd=False)
        text.__init__(raw, text.encoding, text.errors, write_through=True)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(set_by_libraries | variables)
    # Or every fork would draw the same numbers, which would hide a missing seed.
    sys.modules["numpy"].random.seed()
    sys.modules["torch"].default_generator.seed()
    sys.argv = [each for each in arguments if each not in ("-P", "-u")]
    as_module = sys.argv[0] == "-m"
    first = folder if as_module else str(Path(sys.argv[0]).parent)
    sys.path[:] = path if "-P" in arguments else [first, *path]
    if as_module:
        del sys.argv[0]
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    listener = socket.socket(fileno=int(sys.argv[1]))
    set_by_libraries = import_libraries()
    become(*serve(listener), set_by_libraries)
