"""Where does a trained encoder beat the solver started from a pilot estimate?

    python -m experiments.encoder_or_solver

Every inverse meets the same data sets and the same noise. The yardstick is the best answer that any of them
found for each proposal, with the threshold that keeps 5% of those. An inverse that misses some of these
proposals draws from another distribution, which shows in the length of its intervals.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Normal

from deepfid import Model, Parameter, Training, train
from deepfid.base.devices import threads
from deepfid.base.seeds import stream
from deepfid.fae.focus import can_focus, focus
from deepfid.methods.afc.encoder_or_solver import solved_share
from deepfid.methods.afc.inverse import Inverse
from deepfid.methods.settings import Settings
from deepfid.models.builtin import bod, nonlinear
from experiments import sir
from experiments.g_and_k import g_and_k
from experiments.random_effects import one_way

Result = TypeVar("Result")
DATASETS = 4
ROWS = 5_000


def seasons() -> Model:
    """A trend with seasons, on a clock whose error can exceed a season. Each season is a local minimum."""
    times = torch.linspace(0, 2, 12, dtype=torch.float64)

    def signal(z: Tensor, origin: Tensor) -> Tensor:
        age = times - origin + 0.7 * z[..., :1]
        return age + 0.5 * torch.sin(2 * torch.pi * age) + 0.05 * z[..., 1:]

    return Model(
        signal, Normal(0.0, 1.0).expand([1 + len(times)]), {"origin": Parameter(1.0)}, name="seasons"
    )


@dataclass(frozen=True)
class Case:
    model: Model
    truth: tuple[float, ...]
    proposals: int  # for each data set
    encoder: str = "dense"


CASES = {
    "BOD": Case(bod(), (0.9, 0.1), 50_000),
    "nonlinear": Case(nonlinear(), (3.0,), 50_000),
    "random effects": Case(one_way(), (0.0, 1.0, 1.0), 20_000),
    "g-and-k, m = 50": Case(g_and_k(50), (3.0, 1.0, 2.0, 0.5), 10_000),
    "g-and-k, m = 50, set": Case(g_and_k(50), (3.0, 1.0, 2.0, 0.5), 10_000, "set"),
    "SIR in torch": Case(sir.in_torch, (1.8, 0.45, 0.3), 2_000),
    "SIR in SciPy": Case(sir.in_scipy, (1.8, 0.45, 0.3), 400),
    "seasons": Case(seasons(), (1.0,), 20_000),
}


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def invert(inverse: Inverse, z: Tensor, goals: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """theta (D, N, p) and distances (D, N) for the noise z (D, N, n)."""
    datasets = torch.arange(len(z)).repeat_interleave(z.shape[1])
    chunks = zip(datasets.split(ROWS), z.flatten(end_dim=1).split(ROWS), strict=True)
    parts = [inverse(rows, noise, torch.inf if goals is None else goals[rows]) for rows, noise in chunks]
    theta, distance = (torch.cat(part).unflatten(0, z.shape[:2]) for part in zip(*parts, strict=True))
    return theta, distance


def lengths(theta: Tensor, kept: Tensor) -> Tensor:
    """(D, p): of the 90% intervals; NaN where nothing was kept."""
    values = theta.where(kept[..., None], torch.nan)
    return values.nanquantile(0.95, dim=1) - values.nanquantile(0.05, dim=1)


@torch.no_grad()
def compare(case: Case, training: Training, seed: int) -> Iterator[dict[str, Any]]:
    model, rng = case.model, stream(seed, "encoder or solver")
    x = model.arrange(model(model.noise.sample(rng, DATASETS), torch.tensor(case.truth, dtype=torch.float64)))
    z = model.draw_noise(rng, DATASETS, case.proposals)
    fae, training_time = timed(lambda: train(model, training, x, device="cpu"))
    is_focused = training.focus and can_focus(model)
    focused, focus_time = timed(lambda: focus(fae, x)) if is_focused else (None, 0.0)
    solver, pilot_time = timed(lambda: Inverse(model, x, "solver", None, 0, rng))
    inverses = {
        "solver": (solver, pilot_time),
        "encoder, refined": (Inverse(model, x, "fae", fae, Settings().refine, rng), training_time),
        "encoder alone": (Inverse(model, x, "fae", fae, 0, rng), training_time),
    }
    if focused is not None:
        inverses["encoder, focused"] = Inverse(model, x, "fae", focused, 0, rng), training_time + focus_time
    # As in AFC, a pilot batch sets the threshold, which then lets hopeless proposals stop early.
    first = z[:, : max(case.proposals // 10, 100)]
    nearest = torch.stack([invert(inverse, first)[1] for inverse, _ in inverses.values()]).amin(dim=0)
    eps = nearest.quantile(Settings().keep, dim=1)
    results = [timed(partial(invert, inverse, z, eps)) for inverse, _ in inverses.values()]
    thetas, distances = (torch.stack(part) for part in zip(*(result for result, _ in results), strict=True))
    least, winner = distances.min(dim=0)
    best, possible = thetas.take_along_dim(winner[None, ..., None], dim=0)[0], least <= eps[:, None]
    trial = solved_share(model, x, rng)
    for (name, (_, set_up)), ((theta, distance), seconds) in zip(inverses.items(), results, strict=True):
        kept = distance <= eps[:, None]
        ratios = (lengths(theta, kept) / lengths(best, possible)).nanmean(dim=0)
        yield {
            "inverse": name,
            "set-up (s)": set_up,
            "proposals a second": distance.numel() / seconds,
            "found": float(kept.sum() / possible.sum()),
            "length": float(ratios[(ratios - 1).abs().argmax()]),
            "trial": trial if name == "solver" else np.nan,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {list(CASES)}; all by default")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()!r}")
    rows = []
    with threads(1):
        for name in arguments.cases or CASES:
            case = CASES[name]
            widths = (32, 32) if case.encoder == "set" else Training().widths
            training = Training(case.encoder, widths, seed=arguments.seed)
            rows += [{"model": name} | row for row in compare(case, training, arguments.seed)]
    print(pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.3g}".format))


if __name__ == "__main__":
    main()
