"""The small tables of the manual's recipes. `python experiments/tables/simulate.py` writes them again."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import odeint


def assay(rng: np.random.Generator) -> pd.DataFrame:
    dose, total = np.array([0.5, 1, 2, 4, 8, 16, 32]), np.array([20, 20, 19, 20, 18, 20, 20])
    return pd.DataFrame(
        {"dose": dose, "total": total, "dead": rng.binomial(total, 1 / (1 + (4 / dose) ** 1.5))}
    )


def seals(rng: np.random.Generator) -> pd.DataFrame:
    rubber = np.repeat(["old", "new"], 12)
    life = np.where(rubber == "old", 600, 1100) * rng.weibull(2, 24)
    return pd.DataFrame({"rubber": rubber, "hours": life.clip(max=1000).round(), "failed": 1 * (life < 1000)})


def wells(rng: np.random.Generator) -> pd.DataFrame:
    km, limit = np.arange(1, 21) / 4, np.tile([0.5, 1.0], 10)
    lead = 5 * np.exp(-0.5 * km + 0.5 * rng.standard_normal(20))
    cells = [f"<{least}" if x < least else f"{x:.2f}" for x, least in zip(lead, limit, strict=True)]
    return pd.DataFrame({"km": km, "lead": cells, "lod": limit})


def enzyme(rng: np.random.Generator) -> pd.DataFrame:
    strain, conc = np.repeat(["wild", "mutant"], 12), np.tile(np.repeat([0.25, 0.5, 1, 2, 4, 8], 2), 2)
    rate = np.where(strain == "wild", 100, 70) * conc / (1.2 + conc) + 3 * rng.standard_normal(24)
    return pd.DataFrame({"strain": strain, "conc": conc, "rate": rate.round(1)})


def seedlings(rng: np.random.Generator) -> pd.DataFrame:
    plant, week = np.arange(8).repeat(6), np.tile(np.arange(6), 8)
    first, growth = rng.normal([[10], [3]], [[2], [0.6]], (2, 8))[:, plant]
    height = first + growth * week + 0.8 * rng.standard_normal(48)
    return pd.DataFrame({"plant": np.array(list("ABCDEFGH"))[plant], "week": week, "height": height.round(1)})


def studies(rng: np.random.Generator) -> pd.DataFrame:
    se = np.array([0.08, 0.25, 0.12, 0.3, 0.1, 0.18, 0.22, 0.15])
    return pd.DataFrame(
        {"study": list("ABCDEFGH"), "effect": rng.normal(0.3, np.hypot(0.2, se)).round(2), "se": se}
    )


def moths(rng: np.random.Generator) -> pd.DataFrame:
    lure, site = np.tile(np.repeat(["none", "light", "scent"], 4), 2), np.repeat(["field", "wood"], 12)
    rate = np.select([lure == "light", lure == "scent"], [4, 3], 1) * np.where(site == "wood", 2, 1)
    nights = rng.integers(2, 6, 24)
    return pd.DataFrame({"lure": lure, "site": site, "nights": nights, "caught": rng.poisson(rate * nights)})


def drug(rng: np.random.Generator) -> pd.DataFrame:
    def rates(y: np.ndarray, _: float) -> list[float]:
        return [-1.2 * y[0], 1.2 * y[0] - 30 * y[1] / (150 + y[1])]

    hours, doses = np.array([0, 0.25, 0.5, 1, 2, 4, 6, 9, 12, 18, 24]), [50, 400]
    conc = np.concatenate([odeint(rates, [mg, 0], hours)[1:, 1] / 20 for mg in doses])
    conc *= rng.lognormal(0, 0.08, len(conc))
    return pd.DataFrame({"mg": np.repeat(doses, 10), "hours": np.tile(hours[1:], 2), "conc": conc.round(3)})


def outbreak(rng: np.random.Generator) -> pd.DataFrame:
    def rates(y: np.ndarray, _: float) -> list[float]:
        return [-1.1 * y[0] * y[1] / 500, 1.1 * y[0] * y[1] / 500 - 0.4 * y[1]]

    ill = odeint(rates, [499, 1], np.arange(22))[1:, 1]
    return pd.DataFrame({"day": np.arange(1, 22), "ill": rng.poisson(ill * rng.gamma(12, 1 / 12, 21))})


TABLES: list[Callable[[np.random.Generator], pd.DataFrame]] = [
    assay,
    seals,
    wells,
    enzyme,
    seedlings,
    studies,
    moths,
    drug,
    outbreak,
]

if __name__ == "__main__":
    for seed, table in enumerate(TABLES):
        table(np.random.default_rng(seed)).to_csv(
            Path(__file__).with_name(f"{table.__name__}.csv"), index=False
        )
