"""The paper's comparison of methods on the BOD data: joint contours and marginal confidence curves."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.stats import gaussian_kde

from deepfid.figures import style
from experiments.paper import panels, quadrature
from experiments.paper.workspace import Setup, Workspace

# The flat-prior posterior is improper, so RTO needs a box.
RTO_BOX = {"t1": (0.0, 5.0), "t2": (0.0, 1.0)}
MASSES = (0.9, 0.5)
_VIEW = {"t1": (0.6, 1.5), "t2": (0.04, 0.16)}
_PAPER_PANELS = ("FAE with AFC, authors' settings", "fiducial density by HMC", "parametric bootstrap", "RTO")


def contenders(workspace: Workspace, *keys: str) -> dict[str, tuple[Setup, str, dict]]:
    """By label: the settings, the method and its further options."""
    ours, theirs = workspace.setup("model=bod", *keys), workspace.setup("experiment=paper_bod", *keys)
    methods = [
        (theirs, "afc", {}),
        (ours, "hmc", {}),
        (ours, "bootstrap", {}),
        (ours, "rto", {"box": RTO_BOX}),
    ]
    return dict(zip(_PAPER_PANELS, methods, strict=True)) | {"FAE with AFC, refined": (ours, "afc", {})}


def run(workspace: Workspace) -> None:
    fits = {
        label: setup.fit(method, **more) for label, (setup, method, more) in contenders(workspace).items()
    }
    samples = {label: fit.samples for label, fit in fits.items()}
    setup = workspace.setup("model=bod")
    exact = quadrature.bod(*problem(setup))
    rows = []
    for label, fit in {**fits, "exact": setup.fit("exact")}.items():
        row = {"method": label}
        for name in setup.model.names:
            draws = fit.samples[name].to_numpy()
            row |= {f"{name} {p:.0%}": np.quantile(draws, p) for p in (0.05, 0.5, 0.95)}
            row[f"{name} gap"] = quadrature.largest_gap(draws, exact[name])
        rows.append(row | {key: fit.diagnostics.get(key) for key in ("eps", "rhat")})
    workspace.table("bod_intervals", pd.DataFrame(rows))
    workspace.figure("bod_contours", _contours(setup, samples))
    workspace.figure("bod_curves", _curves(setup, samples, exact))


def problem(setup: Setup) -> tuple[np.ndarray, np.ndarray, float]:
    """The data, the days and sigma, as the quadrature takes them."""
    model = setup.config.values["model"]
    return setup.observed.numpy(), np.array(model["days"], float), model["sigma"]


def _curves(setup: Setup, samples: dict[str, pd.DataFrame], exact: quadrature.Marginals) -> Figure:
    figure, pair = style.new_figure(2, size=(4.0, 2.8))
    for axes, name in zip(pair, setup.model.names, strict=True):
        series = {label: frame[name].to_numpy() for label, frame in samples.items()}
        entries = panels.curves(axes, series, exact[name], setup.truths[0][name], setup.level)
        axes.set(xlabel=name, xlim=_VIEW[name])
    style.add_legend(figure, entries)
    return figure


def _contours(setup: Setup, samples: dict[str, pd.DataFrame]) -> Figure:
    t1, t2 = np.linspace(0.5, 2.5, 500), np.linspace(0.02, 0.18, 300)
    exact, truth = quadrature.bod_density(*problem(setup), t1, t2), setup.truths[0]
    figure, grid = style.new_figure(4, 2)
    for index, (axes, label) in enumerate(zip(grid, _PAPER_PANELS, strict=True)):
        axes.contourf(t1, t2, exact.T, [*_heights(exact), np.inf], colors=[style.PALE, panels.EXACT["color"]])
        density = _smoothed(samples[label], t1, t2)
        axes.contour(t1, t2, density.T, _heights(density), colors=style.PALETTE[index], linewidths=1.1)
        (dot,) = axes.plot(truth["t1"], truth["t2"], "o", color=style.INK, ms=3)
        axes.set(xlabel="t1", ylabel="t2", xlim=_VIEW["t1"], ylim=_VIEW["t2"])
        panels.title(axes, f"({'abcd'[index]}) {label}")
    handles = [Line2D([], [], color=style.INK, linewidth=1.1), Line2D([], [], **panels.EXACT), dot]
    style.add_legend(
        figure, dict(zip(["50% and 90% regions", "exact, by quadrature", "truth"], handles, strict=True))
    )
    return figure


def _smoothed(frame: pd.DataFrame, t1: np.ndarray, t2: np.ndarray) -> np.ndarray:
    """A kernel estimate, made where the banana is straight: a kernel in (t1, t2) would fatten it."""

    def straightened(t1: np.ndarray, t2: np.ndarray) -> np.ndarray:
        return np.stack([t1 * -np.expm1(-8 * t2), t2])

    points = straightened(frame["t1"].to_numpy(), frame["t2"].to_numpy())
    grid = straightened(*np.meshgrid(t1, t2, indexing="ij"))
    near = (grid[0] > points[0].min() - 0.01) & (grid[0] < points[0].max() + 0.01)
    density = np.zeros(near.shape)
    # Shrinking the points takes back the variance that the kernel adds.
    width, centre = len(frame) ** (-1 / 6), points.mean(1, keepdims=True)
    density[near] = gaussian_kde(centre + (points - centre) / np.hypot(1, width), width)(grid[:, near])
    return density * -np.expm1(-8 * t2)


def _heights(density: np.ndarray) -> np.ndarray:
    """The heights above which each of MASSES lies."""
    falling = np.sort(density, axis=None)[::-1]
    return falling[np.searchsorted(falling.cumsum() / falling.sum(), MASSES)]
