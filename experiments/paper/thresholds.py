"""Does AFC approach the exact distribution as the threshold falls, alone, focused or refined?"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from deepfid.base.errors import SamplingError
from deepfid.figures import style
from experiments.paper import bod, panels, quadrature
from experiments.paper.workspace import VARIANTS, Setup, Workspace

DRAWS = 2000
# The authors' networks are slow, so their smallest thresholds end at this budget with fewer draws.
AUTHORS_PROPOSALS = 300_000
_CASES = {
    "nonlinear": ("nonlinear_q3", "paper_nonlinear", "mu", [4.0, 2.0, 1.0, 0.5, 0.25, 0.125]),
    "BOD": ("bod", "paper_bod", "t1", [0.04, 0.02, 0.01, 0.005, 0.0025]),
}


def run(workspace: Workspace) -> None:
    rows = []
    for name, (model, experiment, parameter, thresholds) in _CASES.items():
        keys = f"model={model}", f"afc.draws={DRAWS}"
        ours = workspace.setup(*keys)
        theirs = workspace.setup(
            f"experiment={experiment}", f"afc.draws={DRAWS}", f"afc.max_proposals={AUTHORS_PROPOSALS}"
        )
        exact = (
            quadrature.bod(*bod.problem(ours))
            if name == "BOD"
            else quadrature.nonlinear(ours.observed.numpy())
        )
        inverses = {"authors' network": theirs}
        inverses |= {
            f"small network, {word}": workspace.setup(*keys, *more) for word, more in VARIANTS.items()
        }
        for label, setup in inverses.items():
            for eps in thresholds:
                comparison = _compare(setup, parameter, exact[parameter], eps)
                rows.append({"model": name, "inverse": label, "eps": eps, **comparison})
        ends = quadrature.quantiles(exact[parameter], [0.05, 0.5, 0.95])
        rows.append(
            {"model": name, "inverse": "quadrature", **dict(zip(("5%", "50%", "95%"), ends, strict=True))}
        )
    table = pd.DataFrame(rows)
    workspace.table("claim_thresholds", table)
    workspace.figure("claim_thresholds", _figure(table[table["inverse"] != "quadrature"]))


def _compare(setup: Setup, name: str, exact: tuple[np.ndarray, np.ndarray], eps: float) -> dict:
    try:
        fit = setup.fit("afc", eps=eps)
    except SamplingError:
        return {"draws": 0, "warnings": "unreachable"}
    draws = fit.samples[name].to_numpy()
    return {
        "draws": len(draws),
        "acceptance": fit.diagnostics["acceptance"],
        **{f"{p:.0%}": np.quantile(draws, p) for p in (0.05, 0.5, 0.95)},
        "gap": quadrature.largest_gap(draws, exact),
        "warnings": " ".join(doubt.code for doubt in fit.warnings),
    }


def _figure(table: pd.DataFrame) -> Figure:
    figure, pair = style.new_figure(2)
    for axes, (name, (*_, parameter, thresholds)) in zip(pair, _CASES.items(), strict=True):
        entries = {}
        for index, (label, rows) in enumerate(table[table["model"] == name].groupby("inverse", sort=False)):
            (entries[label],) = axes.plot(
                rows["eps"], rows["gap"], marker="o", ms=3, **style.line_style(index)
            )
        # Exact draws stay under this 95 times in 100.
        entries["Monte Carlo error"] = axes.axhspan(0, 1.36 / DRAWS**0.5, color=style.PALE, linewidth=0)
        panels.logarithmic(axes, "x", thresholds)
        axes.invert_xaxis()
        axes.set(xlabel="eps", ylabel="largest gap to the exact CDF", ylim=(0, None))
        panels.title(axes, f"{name}: {parameter}")
    style.add_legend(figure, entries)
    return figure
