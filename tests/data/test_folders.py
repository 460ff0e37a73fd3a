"""A folder or a hub set reads exactly as its files do."""

import hashlib
import json
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import datasets
import pytest

from cero.errors import UserError
from tests.commands import BIN

GOLDS = [r"\frac{1}{2}", 7, 2**64 + 1, "025", "NA", 0.5]
TEXTS = list(map(str, GOLDS))
JSONL = "".join(json.dumps({"problem": f"{n}?", "answer": gold}) + "\n" for n, gold in enumerate(GOLDS))
COMMIT = "a" * 40


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    (tmp_path / "set").mkdir()
    return tmp_path / "set"


def golds(found):
    return [entry.problem.gold for entry in found.entries]


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("train.jsonl", JSONL, TEXTS),
        ("train.csv", f"problem,answer\na,025\nb,NA\nc,{2**64 + 1}\n", ["025", "NA", str(2**64 + 1)]),
        ("train.csv", "Week 3\nproblem;answer\na;1\n", ["1"]),
    ],
    ids=["mixed", "numbers", "a title"],
)
def test_a_folder_reads_as_its_file(folder, load, name, text, expected):
    (folder / name).write_text(text)
    assert golds(load(folder)) == expected and load(folder).entries == load(folder / name).entries


def test_each_split_has_its_own_shards_in_order(folder, load):
    lines = JSONL.splitlines(keepends=True)
    for name, part in {"train-0": lines[:2], "train-1": lines[2:5], "test": lines[5:]}.items():
        (folder / f"{name}.jsonl").write_text("".join(part))
    assert (golds(load(folder)), golds(load(folder, held_out=True))) == (TEXTS[:5], TEXTS[5:])


def test_files_that_no_reader_takes_are_refused(folder, load):
    (folder / "train.txt").write_text("problem\n")
    with pytest.raises(UserError, match="files of the kind `text`"):
        load(folder)


@pytest.mark.parametrize("form", ["saved", "parquet", "folder"])
def test_labels_and_mixed_cells_are_decoded(folder, load, form):
    label = datasets.ClassLabel(names=["no", "yes"])
    features = {"problem": datasets.Value("string"), "label": label, "mixed": datasets.Json()}
    features["inner"] = {"labels": datasets.List(label), "mixed": datasets.Json()}
    rows = [
        {"problem": f"{n}?", "label": n, "mixed": gold, "inner": {"labels": [n], "mixed": gold}}
        for n, gold in enumerate(GOLDS[:2])
    ]
    rows = datasets.Dataset.from_list(rows, features=datasets.Features(features))
    rows.save_to_disk(folder) if form == "saved" else rows.to_parquet(folder / "train.parquet")
    source = folder / "train.parquet" if form == "parquet" else folder
    for column in ("label", "inner.labels"):
        assert golds(load(source, answer_column=column)) == ["no", "yes"]
    for column in ("mixed", "inner.mixed"):
        assert golds(load(source, answer_column=column)) == TEXTS[:2]


class Hub(BaseHTTPRequestHandler):
    """As much of the hub's API as it takes to serve the set `owner/set`."""

    def do_GET(self):
        path, content = unquote(urlsplit(self.path).path), JSONL.encode()
        entry = {"type": "file", "path": "train.jsonl", "size": len(content), "oid": "b" * 40}
        if path.endswith("/train.jsonl") and "/resolve/" in path:
            self.reply(200, content)
        elif path.endswith((f"/tree/{COMMIT}", f"/paths-info/{COMMIT}")):
            self.reply(200, json.dumps([entry]).encode())
        elif "/resolve/" in path or "/tree/" in path:
            self.reply(404, b"")
        else:
            self.reply(200, json.dumps({"id": "owner/set", "sha": COMMIT}).encode())

    do_HEAD = do_POST = do_GET

    def reply(self, status, body):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.send_response(status)
        headers = {
            "Content-Length": len(body),
            "X-Repo-Commit": COMMIT,
            "ETag": hashlib.sha256(body).hexdigest(),
        }
        for name, value in (headers | ({"X-Error-Code": "EntryNotFound"} if status == 404 else {})).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else body)

    def log_message(self, *_):
        pass


def test_a_hub_set_reads_as_its_file_and_then_from_the_cache(tmp_path, environment):
    def read(**variables):
        others = {name: value for name, value in environment.items() if not name.startswith("HF_")}
        command = [BIN / "cero", "data", "owner/set", "--own-reward", "--json", "--sample=9"]
        shown = subprocess.check_output(command, env=others | variables | {"HF_HOME": str(tmp_path / "home")})
        return [problem["gold"] for problem in json.loads(shown)["sample"]]

    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        try:
            assert read(HF_ENDPOINT=address) == TEXTS
        finally:
            server.shutdown()
    assert read(HF_ENDPOINT=address, HF_HUB_OFFLINE="1") == TEXTS
