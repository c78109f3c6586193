"""The manual's formulas for means, quantiles and chances agree with SciPy, and with each family's own law."""

import re
from pathlib import Path

import pytest
import torch
from scipy import stats

from deepfid.families.table import COLUMN_FAMILIES
from deepfid.formula.syntax.parser import parse_expression
from deepfid.formula.syntax.values import evaluate

VALUES = {"mu": 0.4, "sigma": 1.3, "xi": 0.2, "shape": 1.7, "scale": 2.1, "mean": 1.5, "dispersion": 0.5}
VALUES |= {"p": 0.3, "n": 6.0, "q": 0.9, "x": 2.5}
SCIPY = {
    "normal": stats.norm(0.4, 1.3),
    "lognormal": stats.lognorm(1.3, scale=torch.e**0.4),
    "weibull": stats.weibull_min(1.7, scale=2.1),
    "exponential": stats.expon(scale=2.1),
    "gamma": stats.gamma(1.7, scale=2.1),
    "gumbel": stats.gumbel_r(0.4, 1.3),
    "gev": stats.genextreme(-0.2, 0.4, 1.3),
    "gpd": stats.genpareto(0.2, scale=1.3),
    "poisson": stats.poisson(1.5),
    "negbin": stats.nbinom(2, 2 / 3.5),
    "binomial": stats.binom(6, 0.3),
}
PAGE = (Path(__file__).parents[2] / "docs" / "fitting.md").read_text()


@pytest.mark.parametrize("name", SCIPY)
def test_the_manuals_formulas_hold(name):
    row = re.search(rf"^\| `{name}` \|(.*)", PAGE.partition("### Means, quantiles")[2], re.MULTILINE)[1]
    found = [float(evaluate(parse_expression(text), VALUES)) for text in re.findall("`(.+?)`", row)]
    family, known = COLUMN_FAMILIES[name], SCIPY[name]
    x = 0.0 if family.discrete else VALUES["x"]
    expected = [known.mean(), *[known.ppf(VALUES["q"])] * (not family.discrete), known.sf(x)]
    assert found == pytest.approx(expected[: 1 if name == "gamma" else 3])
    names = [*family.column_parameters, *["n"] * (name == "binomial")]
    values = family.column_values(*(torch.tensor([VALUES[key]], dtype=torch.float64) for key in names))
    beyond = family.log_sf(torch.tensor([x], dtype=torch.float64), *family.link(*values))
    assert beyond.exp().item() == pytest.approx(known.sf(x))
