"""Progress is a bar on a terminal, and a few plain lines in a log."""

import re
import sys

import pytest

from deepfid.base import progress


def count_to(total, show=True):
    with progress.progress_bar(total, "steps", show) as bar:
        for _ in range(total):
            bar.update(1)


@pytest.mark.parametrize(("quiet", "counts"), [(0, ["250", "500", "750", "1,000"]), (1e9, ["1,000"])])
def test_a_log_gets_a_few_plain_lines(capsys, monkeypatch, quiet, counts):
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet)
    count_to(1000)
    out, err = capsys.readouterr()
    assert not out and re.fullmatch("".join(rf"steps: {n} of 1,000 in \d+ s\n" for n in counts), err)


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    count_to(10)
    assert "\rsteps:" in capsys.readouterr().err


def test_nothing_is_shown_unless_asked(capsys):
    count_to(10, show=False)
    assert not capsys.readouterr().err
