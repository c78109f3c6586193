import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import escape
from html.parser import HTMLParser

import matplotlib
import pytest

from deepfid import Doubt
from deepfid.report.contents import Contents
from deepfid.report.page import render, write_report
from tests.fitted import HOSTILE, hostile_groups, line_fit, location_fit

SCRIPT = HOSTILE[0]
PHONE_PIXELS = 360
# Frames the report at a phone's width, and writes what it measures into its own text.
MEASURE = """<iframe src="report.html" style="width: {width}px; border: 0" onload="
  const page = this.contentDocument, images = [...page.images];
  document.body.textContent = [page.documentElement.scrollWidth, page.scripts.length, images.length,
    images.filter(image => image.naturalWidth > 0 && image.width > 250).length,
    [...page.querySelectorAll('section')].slice(0, 2).map(section => section.id)].join(' ')"></iframe>"""


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def sections(self):
        return [attributes["id"] for tag, attributes in self.tags if tag == "section"]


@pytest.fixture(scope="module")
def hostile_report():
    doubt = Doubt("test", f"About {SCRIPT}.", '"><img src=x>')
    return render(Contents.of(hostile_groups(), 0.9, warnings=[doubt]), title=SCRIPT)


def test_hostile_names_stay_text_and_nothing_is_fetched(hostile_report):
    page = Page(hostile_report)
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in page.tags}
    assert all(attributes["src"].startswith("data:") for _, attributes in page.tags if "src" in attributes)
    assert not re.search(r"url\(|@import", hostile_report)
    assert all(name in page.text for name in HOSTILE[:2] + HOSTILE[3:5])
    assert page.sections()[:2] == ["model", "warnings"]
    assert "<script>" not in hostile_groups()._repr_html_()
    assert escape(SCRIPT) in hostile_groups()._repr_html_()


def test_a_report_shows_the_numbers_of_the_fit(tmp_path):
    page = Page(line_fit().report(tmp_path / "report.html", level=0.8).read_text(encoding="utf-8"))
    assert page.sections() == ["model", "warnings", "estimates", "data", "curves", "pairs", "method"]
    assert "No warnings" in page.text
    assert all("".join(row) in page.text for row in line_fit().cells(0.8))


def test_a_report_neither_takes_nor_changes_the_callers_matplotlib_settings():
    outcome = Contents.of(location_fit(), 0.9)
    usual = render(outcome)
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        assert render(outcome) == usual
        assert matplotlib.rcParams["text.usetex"]


def test_methods_and_their_coverage_share_a_page(tmp_path):
    fits = [replace(location_fit(), method=method, model=None) for method in ("exact", "afc")]
    check = location_fit().check_coverage(datasets=5, draws=200)
    page = Page(write_report(tmp_path / "report.html", fits, coverage=check).read_text(encoding="utf-8"))
    assert page.sections() == ["model", "warnings", "estimates", "curves", "coverage", "method"]
    assert "exactmu" in page.text
    assert "afcmu" in page.text


def test_many_groups_are_all_listed_and_the_page_says_how_many_are_drawn(monkeypatch):
    monkeypatch.setattr("deepfid.report.sections.EXAMPLES", 2)
    fits = [replace(location_fit(), group=f"site {number}") for number in range(50)]
    page = Page(render(Contents.of(fits, 0.9)))
    assert "site 49mu" in page.text
    assert "The first 2 of 50 fits are drawn" in page.text
    assert sum(tag == "img" for tag, _ in page.tags) == 3


@pytest.mark.slow
def test_a_browser_shows_every_figure_at_the_width_of_a_phone(hostile_report, tmp_path):
    browser = shutil.which("chromium")
    if browser is None:
        pytest.skip("chromium is not on PATH")
    (tmp_path / "report.html").write_text(hostile_report, encoding="utf-8")
    (tmp_path / "measure.html").write_text(MEASURE.format(width=PHONE_PIXELS))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update allow-file-access-from-files dump-dom"
    flags += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run(
        [*command, (tmp_path / "measure.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=180,
        check=True,
    )
    width, scripts, images, readable, first = Page(shown.stdout).text.split()
    assert int(width) <= PHONE_PIXELS
    assert (scripts, first) == ("0", "model,warnings")
    assert int(readable) == int(images) == hostile_report.count("<img") > 0
