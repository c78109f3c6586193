"""Every example in the docstrings and the manual runs."""

import doctest
import inspect
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from functools import cached_property
from pathlib import Path

import pytest
from manual_pages import run_page, todays_page

import deepfid
from deepfid.files.run_folder import Run, write_fits
from deepfid.files.table.reader import Table
from deepfid.methods.settings import Options
from deepfid.models.builtin import bod, laplace, nonlinear
from deepfid.results.family_fit import FamilyOptions
from deepfid.results.fit_curve import CurveOptions
from deepfid.results.planning.table import StudyPlan
from deepfid.results.studies.check import CheckOptions, CoverageCheck
from deepfid.results.studies.coverage import StudyOptions
from deepfid.results.studies.study import Study
from deepfid.results.summary import PValue
from scripts.released import distinct_pages

PUBLIC = [
    *(getattr(deepfid, name) for name in deepfid.__all__ if name != "__version__"),
    *(bod, laplace, nonlinear, write_fits, CoverageCheck, PValue, Run, Study, StudyPlan, Table),
]
OPTIONS = [Options, CurveOptions, FamilyOptions, StudyOptions, CheckOptions]
ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def name_of(item):
    return item.__name__


@pytest.mark.parametrize("item", PUBLIC, ids=name_of)
def test_a_public_name_has_an_example_that_holds(item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    own, *members = doctest.DocTestFinder(exclude_empty=False).find(item, globs={"deepfid": deepfid})
    assert own.examples, f"{own.name} has no example"
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert [test.name for test in (own, *members) if runner.run(test).failed] == []


@pytest.mark.parametrize("owner", list(filter(inspect.isclass, PUBLIC)), ids=name_of)
def test_every_public_method_has_a_docstring(owner):
    members = {name: getattr(owner, name) for name in vars(owner) if not name.startswith("_")}
    methods = [n for n, m in members.items() if callable(m) or isinstance(m, property | cached_property)]
    assert [name for name in methods if not members[name].__doc__] == []


@pytest.mark.parametrize("options", OPTIONS, ids=name_of)
def test_every_option_is_described_once(options):
    inherited = {Options: (), CheckOptions: StudyOptions.__annotations__}.get(
        options, Options.__annotations__
    )
    described = re.findall(r"^    (\w+): ", inspect.getdoc(options), re.MULTILINE)
    assert described == [name for name in options.__annotations__ if name not in inherited]


@pytest.mark.slow
@pytest.mark.parametrize("path", [path for path in PAGES if todays_page(path).blocks], ids=lambda p: p.name)
def test_the_examples_run(path, tmp_path):
    if (page := todays_page(path)) in distinct_pages():
        pytest.skip("`make released` runs these same examples")
    done = run_page(page, tmp_path)
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page_in_the_order_of_the_site():
    table = re.findall(r"\| \[.+?\]\(docs/(.+?)\) \|", (ROOT / "README.md").read_text())
    assert table == re.findall(r": (\S+\.md)$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
    assert sorted(table) == [page.name for page in PAGES[1:]]


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert set(map(pkgutil.resolve_name, listed)) == {*PUBLIC, *OPTIONS}


def build_site(folder, addition=""):
    shutil.copytree(ROOT / "docs", folder / "docs")
    shutil.copy(ROOT / "mkdocs.yml", folder)
    with (folder / "docs" / "index.md").open("a") as page:
        page.write(f"\n{addition}\n")
    command, env = [sys.executable, "-m", "mkdocs", "build"], os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=200)


@pytest.mark.slow
def test_the_site_builds_and_loads_nothing_remote(tmp_path):
    done = build_site(tmp_path)
    assert done.returncode == 0, done.stderr
    remote = re.compile(r"""(?:\bsrc=|<link[^>]*href=|url\(|@import )["']?(?:https?:)?//[^"')]*""")
    assert remote.search('<link rel="stylesheet" href="https://fonts.example/a.css">')
    files = [path for path in (tmp_path / "site").rglob("*") if path.suffix in (".html", ".css")]
    assert len(files) > len(PAGES)
    assert [found for path in files for found in remote.findall(path.read_text())] == []


@pytest.mark.slow
@pytest.mark.parametrize("target", ["absent.md", "methods.md#absent"])
def test_a_broken_link_fails_the_build(target, tmp_path):
    done = build_site(tmp_path, f"[broken]({target})")
    assert done.returncode != 0 and target in done.stderr
