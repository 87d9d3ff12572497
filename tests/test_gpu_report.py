"""`make test-gpu`, with the CPU in the place of a GPU."""

import pytest

from tests import gpu_report


def test_without_a_gpu_it_says_so_and_fails(monkeypatch):
    monkeypatch.setattr(gpu_report, "find_gpu", lambda: None)
    with pytest.raises(SystemExit, match="No GPU"):
        gpu_report.main([])


def test_a_failure_is_reported_and_the_rest_goes_on():
    def broken():
        yield "so far"
        raise RuntimeError("no kernel")

    text, passed = gpu_report.report({"First": broken(), "Second": iter(["fine"])})
    assert not passed
    assert all(part in text for part in ["so far", "no kernel", "fine", "**Failed: First.**"])
    assert str(gpu_report.ROOT) not in text


@pytest.mark.slow
def test_the_whole_report(capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHMTL_DATA", str(tmp_path))
    tests = "tests/nn/test_linear.py::test_each_row_gets_its_own_tasks_score"
    with pytest.raises(SystemExit) as ending:
        gpu_report.main([tests, "--device", "cpu", "--rows", "500"])
    text = capsys.readouterr().out
    assert ending.value.code == 0, text
    assert all(part in text for part in ["4 passed", "refitted", "cross_entropy", "Everything"])
    assert "Skipped: " in text.partition("### Heads")[2]
