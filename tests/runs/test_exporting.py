"""Exporting over an earlier export, as extending a run does."""

import itertools
import os

import pytest

from cero.distributed.world import World
from cero.runs.exporting import MANIFEST, export_whole

SHARDS = (
    "model-00001-of-00002.safetensors",
    "model-00002-of-00002.safetensors",
    "model.safetensors.index.json",
)
FIRST = dict.fromkeys(SHARDS, "old weights") | {
    "README.md": "old card",
    "config.json": "{}",
    "more/a.jinja": "a",
}
SECOND = {
    "model.safetensors": "new weights",
    "README.md": "new card",
    "config.json": "{}",
    "more/a.jinja": "a",
}
ADDED = {
    "notes.txt": "mine",
    "more/b.jinja": "mine",
    "quantised/model.safetensors": "mine",
    "adapter_model.safetensors": "mine",
}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def export(folder, files):
    export_whole(lambda partial: write(partial, files), folder, World.alone())


def read(folder):
    paths = [path for path in folder.rglob("*") if path.is_file() and path.name != MANIFEST]
    return {str(path.relative_to(folder)): path.read_text() for path in paths}


def test_an_untouched_export_is_simply_replaced(tmp_path):
    export(tmp_path / "final", FIRST)
    export(tmp_path / "final", SECOND)
    assert read(tmp_path / "final") == SECOND


def test_an_edited_card_stays_over_two_exports_until_the_new_one_is_taken(tmp_path):
    final = tmp_path / "final"
    export(final, FIRST)
    write(final, {"README.md": "edited"})
    export(final, FIRST)
    export(final, SECOND)
    assert read(final) == SECOND | {"README.md": "edited", "README.md.new": "new card"}
    (final / "README.md.new").replace(final / "README.md")
    export(final, FIRST)
    assert read(final) == FIRST


def test_the_users_own_weights_are_kept_where_they_are_not_loaded(tmp_path):
    final = tmp_path / "final"
    export(final, FIRST)
    write(final, {"model.safetensors": "merged by hand"})
    export(final, FIRST)
    assert read(final) == FIRST | {"model.safetensors.old": "merged by hand"}


def test_a_link_to_another_disk_stays_a_link(tmp_path):
    export(tmp_path / "disk", FIRST)
    (tmp_path / "final").symlink_to(tmp_path / "disk")
    export(tmp_path / "final", SECOND)
    assert (tmp_path / "final").is_symlink() and read(tmp_path / "disk") == SECOND


class Killed(BaseException):
    pass


def kill_before_change(number, patch):
    changes = itertools.count()

    def killable(function):
        def call(*arguments, **options):
            if next(changes) == number:
                raise Killed
            return function(*arguments, **options)

        return call

    for name in ("rename", "unlink", "rmdir"):
        patch.setattr(os, name, killable(getattr(os, name)))


@pytest.mark.parametrize(
    ("first_export", "cards"),
    [
        (export, {"README.md": "edited", "README.md.new": "new card"}),
        (write, {"README.md": "new card", "README.md.old": "edited"}),
    ],
    ids=["with a manifest", "of an earlier release"],
)
def test_the_users_files_are_kept_wherever_a_kill_comes(tmp_path, monkeypatch, first_export, cards):
    monkeypatch.setattr(os, "fsync", lambda _: None)
    for moment in itertools.count():
        final = tmp_path / str(moment) / "final"
        first_export(final, FIRST)
        write(final, ADDED | {"README.md": "edited"})
        was_killed = False
        with monkeypatch.context() as patch:
            kill_before_change(moment, patch)
            try:
                export(final, SECOND)
            except Killed:
                was_killed = True
        if was_killed:
            export(final, SECOND)
        assert read(final) == SECOND | ADDED | cards
        assert list(final.parent.iterdir()) == [final]
        if not was_killed:
            break
    assert moment > 10
