"""More groups than anyone can read: what is shown stays short, and what is kept stays whole."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import deepfid
from deepfid import Doubt, Groups, InputError, StorageError
from deepfid.base.budget import Budget
from deepfid.files.run_folder import write_fits
from deepfid.report.contents import MOST_GROUPS_IN_FULL
from tests.fit_command import DECAY, DECAY_MODEL, fit
from tests.fitted import hostile_groups, line_fit, location_fit

RARE = "g777"


def copies(count):
    """Group i is shifted by i. Every tenth has a common doubt, one a rare one, and eight failed."""
    one = replace(location_fit(), samples=location_fit().samples[:200], model=None, calibrate=False)
    fits = {}
    for number in range(count):
        name = f"g{number}"
        doubts = [Doubt("common", f"About {name}.", "Look.")] * (number % 10 == 9)
        doubts += [Doubt("rare", "Odd.", "Look.")] * (name == RARE)
        fits[name] = replace(one, group=name, samples=one.samples + number, warnings=doubts)
    failures = [Doubt("group-failed", f"Group x{i} has no result. Cause {i}.", "Mend.") for i in range(8)]
    return Groups("site", fits, failures, 0)


@cache
def crowd():
    return copies(MOST_GROUPS_IN_FULL + 1)


def test_the_summary_of_each_group_is_that_of_its_draws():
    table, draws = crowd().summary(0.8), crowd()["g0"].samples["mu"]
    expected = (
        np.append(draws.mean(), np.quantile(draws, [0.5, 0.1, 0.9]))
        + np.arange(MOST_GROUPS_IN_FULL + 1)[:, None]
    )
    assert list(table["group"]) == list(crowd())
    np.testing.assert_allclose(table[["mean", "median", "lower", "upper"]], expected)


def test_printing_fits_a_screen_and_leads_with_the_rarest_doubt():
    text = str(crowd())
    assert len(text.splitlines()) < 40
    assert "900 with no warning, 101 with a warning, 8 with no result." in text
    assert next(line for line in text.splitlines() if line.endswith(("rare", "common"))).startswith(RARE)
    assert len(crowd()._repr_html_()) < 10_000
    assert "\ng1000 " in crowd().describe(whole=True)


def test_warnings_are_counted_and_each_is_in_the_table():
    failed, common, rare = crowd().warnings
    assert failed.message.startswith("8 groups have no result")
    assert common.message.startswith("100 groups have such a warning")
    assert rare.message == f"Group {RARE}: Odd."
    table = crowd().warning_table().set_index("group")
    assert table["code"].value_counts().to_dict() == {"common": 100, "group-failed": 8, "rare": 1}
    assert list(table.loc[["x7", "g999"], "message"]) == ["Cause 7.", "About g999."]


def test_a_folder_keeps_every_interval_and_says_which_draws_it_left_out(tmp_path, caplog):
    run = deepfid.read_run(write_fits(tmp_path, crowd()))
    assert "all_samples=True" in caplog.text
    assert run.summary["upper"].tolist() == crowd().summary()["upper"].tolist()
    kept = list(run.samples["group"].unique())
    assert kept[0] == RARE and len(kept) + run.record["samples_omitted"] == len(crowd())
    assert list(pd.read_csv(tmp_path / "group_diagnostics.csv")["group"]) == list(crowd())
    assert len(pd.read_csv(tmp_path / "group_warnings.csv")) == 109
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(page) < 200_000 and len(json.dumps(run.record)) < 20_000
    assert page.index('id="overview"') < page.index(f">{RARE}<") < page.index(">g0<")


def test_all_draws_are_written_on_request_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("deepfid.report.contents.MOST_GROUPS_IN_FULL", 40)
    monkeypatch.setattr("deepfid.files.run_tables._BLOCK", Budget(1500))
    groups = copies(45)
    run = deepfid.read_run(write_fits(tmp_path, groups, all_samples=True))
    assert run.record["samples_omitted"] == 0
    for name, rows in run.samples.groupby("group"):
        assert rows["mu"].tolist() == groups[name].samples["mu"].tolist()
    assert len(run.samples) == 45 * 200


def test_a_quantity_that_fails_in_one_group_costs_the_others_nothing():
    derived = copies(30).derive(root="sqrt(mu - 14.9)")
    table = derived.warning_table()
    lost = set(table.loc[table["code"] == "unanswered", "group"])
    assert "g0" in lost and "g29" not in lost
    assert {name for name, own in derived.items() if "root" not in own.samples} == lost
    with pytest.raises(InputError, match="nu"):
        crowd().derive(twice="2*nu")


def test_coverage_of_too_many_groups_needs_their_names():
    with pytest.raises(InputError, match="groups="):
        crowd().check_coverage()
    groups = Groups("site", {name: replace(location_fit(), group=name) for name in "ab"}, [], 0)
    assert list(groups.check_coverage(5, groups=["b"], draws=200)) == ["b"]


def test_saved_groups_reload_whole_whatever_their_sizes(tmp_path):
    fits = {**hostile_groups().fits, "line": replace(line_fit().derive(c="a/b"), group="line")}
    groups = Groups("site", {**fits, **copies(10).fits}, crowd().failures, 7)
    loaded = deepfid.load(groups.save(tmp_path / "groups"))
    assert (loaded.by, loaded.seed, loaded.warnings, str(loaded)) == ("site", 7, groups.warnings, str(groups))
    assert all(loaded[name].samples.equals(own.samples) for name, own in groups.items())
    for name, own in fits.items():
        assert loaded[name].prediction_band().equals(own.prediction_band())
    again = deepfid.load(loaded["line"].derive(d="2*b").save(tmp_path / "one"))
    assert again.summary().equals(fits["line"].derive(d="2*b").summary())
    with pytest.raises(InputError, match="Leave out `model`"):
        deepfid.load(tmp_path / "groups", model=line_fit().model)
    (tmp_path / "groups").write_bytes((tmp_path / "groups").read_bytes()[:-8])
    with pytest.raises(StorageError, match="truncated"):
        deepfid.load(tmp_path / "groups")


def test_the_command_cuts_its_output_only_if_a_folder_holds_the_rest(tmp_path, monkeypatch):
    monkeypatch.setattr("deepfid.report.overview.SCREEN", 5)
    monkeypatch.setattr("deepfid.report.overview.GROUP_ROWS", 3)
    monkeypatch.setattr("deepfid.report.page.render", lambda *_: "")
    data = pd.concat([DECAY.assign(site="one"), DECAY.assign(site="two")])
    words = (*DECAY_MODEL, "--by", "site", "--calibrate", "false")
    assert "\ntwo " in fit(tmp_path, data, *words, out=None).out
    kept = fit(tmp_path, data, *words)
    assert "\ntwo " not in kept.out and "1 of 2 groups" in kept.out
    assert set(kept.table("summary")["group"]) == {"one", "two"}
