import json

import pytest

from cero.cli.main import main


@pytest.fixture
def sheet(tmp_path):
    path = tmp_path / "sheet.csv"
    rows = ["\x1b[31mOne?;025;0.5", "\x1b[31mOne?;25;", "Two?;;", "Three?;3;"]
    path.write_bytes("\r\n".join(["Week 3", "Question;Answer;Rate", *rows]).encode("utf-16"))
    return str(path)


def test_json_alone_is_printed(sheet, capsys):
    assert main(["data", sheet, "--json", "--sample", "1", "--pass-rate-column", "rate"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["rows"], report["prompts"], report["duplicates"]) == (4, 2, 1)
    assert report["format"] == "CSV with semicolons, utf-16, header on line 2"
    assert report["dropped"]["no_gold"] == [5]
    (shown,) = report["sample"]
    assert (shown["problem"], shown["gold"], shown["pass_rate"]) == ("\x1b[31mOne?", "025", 0.5)


def test_the_screen_shows_drops_and_escapes_control_characters(sheet, capsys):
    assert main(["data", sheet]) == 0
    screen = capsys.readouterr().out
    assert "dropped 1 with no single gold (line 5)" in screen
    assert "\\x1b[31mOne?" in screen and "\x1b" not in screen


def test_the_real_grader_decides_which_golds_are_usable(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("problem,answer\nOne?,\\frac{1}{2}\nTwo?,???\nThree?,3\n")
    assert main(["data", str(tmp_path / "a.csv"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["dropped"]["unusable_gold"] == [3]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--answer-column", "key"], "no column named key"),
        (["--sample", "-1"], "negative"),
        (["--split", "a"], "split"),
    ],
)
def test_a_mistake_exits_2_with_its_cause(sheet, capsys, options, cause):
    assert main(["data", sheet, "--json", *options]) == 2
    output = capsys.readouterr()
    assert output.out == "" and cause in output.err
