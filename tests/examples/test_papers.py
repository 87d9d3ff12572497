"""The papers' experiments in quick mode."""

import re

import pytest

from examples.papers import __main__ as papers

SYNTHETIC = ("hu2014", "gong2014", "tian2016.synthetic", "dissertation.pg_against_ag")


# So few rows leave some labels with one class.
@pytest.mark.filterwarnings("ignore::torchmtl.DataWarning")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name.startswith(SYNTHETIC) else pytest.mark.real_data)
        for name in papers.EXPERIMENTS
    ],
)
@pytest.mark.slow
def test_an_experiment_gives_a_table_and_reuses_its_measurements(name, tmp_path, capsys):
    arguments = [name, "--quick", f"--out={tmp_path}"]
    papers.main(arguments)
    printed = capsys.readouterr().out
    if "Skipped" in printed and not name.startswith(SYNTHETIC):
        pytest.skip(printed.rpartition("Skipped: ")[2])
    report = (tmp_path / "quick" / f"{name}.md").read_text("utf-8")
    assert re.search(r"^\|.* \d+(\.\d+)?.*\|$", report, re.MULTILINE)
    assert not re.search(r"\b(nan|inf)\b", report)

    papers.main(arguments)
    made, reused = re.search(r"(\d+) measurements \((\d+) saved", capsys.readouterr().out).groups()
    assert made == reused != "0"


def test_an_unknown_experiment_is_an_error_that_lists_the_others(capsys):
    with pytest.raises(SystemExit):
        papers.main(["chen2010"])
    assert "chen2009.letters" in capsys.readouterr().err
