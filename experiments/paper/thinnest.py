"""Is the FAE's BOD region the thinnest, and does it then still cover? All methods meet the same data sets.

A curve's heights at two days fix (t1, t2), and in those two heights the banana is nearly an ellipse. So a
method's joint region is the ellipse, shaped by its draws there, that holds the stated share of them.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from deepfid.figures import style
from deepfid.methods.sampler import Draws
from deepfid.results.studies.records import Records
from experiments.paper import panels
from experiments.paper.bod import contenders
from experiments.paper.workspace import VARIANTS, Setup, Workspace

DRAWS = 400
HMC_DATASETS = 10
SMALL_EPS = 0.005
_DAYS = np.array([4.0, 10.0])


def run(workspace: Workspace) -> None:
    methods = contenders(workspace, f"study.draws={DRAWS}")
    ours = methods["RTO"][0]
    alone = workspace.setup("model=bod", f"study.draws={DRAWS}", *VARIANTS["as in the paper"])
    methods[f"small FAE, unrefined, eps = {SMALL_EPS:g}"] = (alone, "afc", {"eps": SMALL_EPS})
    methods["exact"] = (ours, "exact", {})
    data, measured = ours.datasets(0), {}
    for label, (setup, method, more) in methods.items():
        outcomes = setup.sample(method, data[:HMC_DATASETS] if method == "hmc" else data, **more)
        measured[label] = _measure(setup, outcomes)
    table = pd.DataFrame(
        [{"method": label, **_summary(one, measured["exact"])} for label, one in measured.items()]
    )
    workspace.table("claim_thinnest", table)
    workspace.figure("claim_thinnest", _figure(table, ours.level))


def _measure(setup: Setup, outcomes: list[Draws]) -> pd.DataFrame:
    """A row for each data set. One with no interval does not cover, and has no size."""
    truth = np.array([setup.truths[0][name] for name in setup.model.names])
    records = Records.of(outcomes, truth)
    covers, lengths = records.covers(setup.level), records.lengths(setup.level)
    regions = [(False, np.nan) if one.error else region(one.values, truth, setup.level) for one in outcomes]
    frame = pd.DataFrame(regions, columns=["joint coverage", "joint size"])
    for column, name in enumerate(setup.model.names):
        frame[f"{name} coverage"], frame[f"{name} size"] = covers[:, column], lengths[:, column]
    return frame.assign(
        short=records.draws < setup.config.study.draws, warned=[bool(one.doubts) for one in outcomes]
    )


def region(draws: np.ndarray, truth: np.ndarray, level: float) -> tuple[bool, float]:
    """Whether the joint region holds the truth, and its area."""
    theta = np.vstack([truth, draws])
    heights = theta[:, :1] * -np.expm1(-theta[:, 1:] * _DAYS)
    centred, covariance = heights - heights[1:].mean(0), np.cov(heights[1:].T)
    squares = (centred @ np.linalg.inv(covariance) * centred).sum(1)
    radius = np.quantile(squares[1:], level)
    return bool(squares[0] <= radius), float(np.pi * radius * np.sqrt(np.linalg.det(covariance)))


def _summary(frame: pd.DataFrame, exact: pd.DataFrame) -> dict[str, float]:
    row = {"datasets": len(frame), "short": frame["short"].sum(), "warned": frame["warned"].sum()}
    for name in ("t1", "t2", "joint"):
        row[f"{name} coverage"] = frame[f"{name} coverage"].mean()
        if name != "joint":
            row[f"{name} length"] = frame[f"{name} size"].mean()
        # Paired by data set, so that HMC's fewer data sets compare fairly.
        row[f"{name} size / exact"] = (frame[f"{name} size"] / exact[f"{name} size"]).median()
    return row


def _figure(table: pd.DataFrame, level: float) -> Figure:
    figure, grid = style.new_figure(3, size=(3.0, 2.7))
    titles = {"t1": "Interval for t1", "t2": "Interval for t2", "joint": "Joint region"}
    for axes, (name, title) in zip(grid, titles.items(), strict=True):
        handles = []
        for index, row in enumerate(table.to_dict("records")):
            share = row[f"{name} coverage"]
            error = 1.96 * np.sqrt(share * (1 - share) / row["datasets"])
            marks = {"marker": "osD^vPx"[index], "color": style.PALETTE[index], "ms": 5, "elinewidth": 0.7}
            handles.append(axes.errorbar(row[f"{name} size / exact"], share, error, linestyle="", **marks)[0])
        axes.axhline(level, color=style.GREY, linewidth=0.8, linestyle=":")
        axes.set(xlabel="size, relative to exact", ylabel="coverage")
        panels.title(axes, title)
    style.add_legend(figure, dict(zip(table["method"], handles, strict=True)))
    return figure
