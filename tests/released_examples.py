"""`make released`: the examples of every released manual run, unchanged, against today's code.

When one fails, mend the code. The name of this file keeps it out of the other test runs.
"""

import doctest

import pytest
from manual_pages import run_page

import deepfid
from scripts.released import RELEASES, distinct_pages, read_manual

PAGES = distinct_pages()
DOCSTRINGS = {
    text: f"{commit[:7]}-{label}"
    for commit in RELEASES
    for label, text in read_manual(commit)["docstrings"].items()
}
assert PAGES and DOCSTRINGS, "An empty list would pass by running nothing."


@pytest.mark.parametrize("page", PAGES, ids=PAGES.get)
def test_a_released_page_runs(page, tmp_path):
    done = run_page(page, tmp_path)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("text", DOCSTRINGS, ids=DOCSTRINGS.get)
def test_a_released_docstring_holds(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(text, {"deepfid": deepfid}, DOCSTRINGS[text], None, 0)
    result = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(examples)
    assert result.attempted and not result.failed
