"""The exact method on 2,000 data sets for each truth, beside quadrature on the same data sets."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from deepfid.base.quantiles import tails
from experiments.paper import quadrature
from experiments.paper.workspace import Setup, Workspace

_CASES: dict[str, tuple[list[str], Callable[[np.ndarray], quadrature.Marginals]]] = {
    "laplace": (["model=laplace"], quadrature.laplace),
    "nonlinear": (["model=nonlinear_q3"], quadrature.nonlinear),
    "nonlinear, mu < 6": (["model=nonlinear_q3", "model.upper=6"], partial(quadrature.nonlinear, upper=6)),
}


def run(workspace: Workspace) -> None:
    tables = []
    for name, (keys, marginals) in _CASES.items():
        setup = workspace.setup(*keys, "study.datasets=2000")
        table = setup.study(["exact"]).table(errors=True).assign(model=name)
        columns = ["model", "parameter", "truth", "datasets", "short", "coverage", "length", "length_se"]
        tables.append(pd.concat([table[columns], _by_quadrature(setup, marginals)], axis=1))
    workspace.table("exact_check", pd.concat(tables))


def _by_quadrature(setup: Setup, marginals: Callable[[np.ndarray], quadrature.Marginals]) -> pd.DataFrame:
    rows, ends = [], list(tails(setup.level))
    for index, truth in enumerate(setup.truths):
        distributions = [marginals(data) for data in setup.datasets(index).numpy()]
        for name in setup.model.names:
            low, high = np.array([quadrature.quantiles(one[name], ends) for one in distributions]).T
            rows.append((np.mean((low <= truth[name]) & (truth[name] <= high)), np.mean(high - low)))
    return pd.DataFrame(rows, columns=["quadrature_coverage", "quadrature_length"])
