"""Small fits with known answers, made once for all the tests of results, figures, files and the report."""

from contextlib import contextmanager
from functools import cache
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import deepfid
from deepfid.figures.saving import to_svg
from tests.support import PROBABILITIES

HOSTILE = ("<script>alert(1)</script>", "=1+1", "a_b%", "$x$", "../x", r"$\frac{$", "_hidden")
VALUES = np.array([4.1, 5.6, 4.9, 6.2, 5.0, 4.4])


def texts(figure):
    return {
        "".join(node.itertext()).strip()
        for node in ElementTree.fromstring(to_svg(figure)).iterfind(".//{*}text")
    }


def line_frame():
    x = np.arange(8.0)
    return pd.DataFrame({"x": x, "y": 1 + 0.5 * x + np.random.default_rng(1).normal(size=8)})


@cache
def line_fit():
    return deepfid.fit_curve("y ~ a + b*x", line_frame(), {"a": 0.5, "b": 1}, seed=0)


def line_t(weights, new_observation=False):
    """The classical t distribution of weights . (a, b), which is also its fiducial distribution."""
    frame, weights = line_frame(), np.asarray(weights, float)
    design = np.column_stack([np.ones(8), frame["x"]])
    estimate, (squares,), *_ = np.linalg.lstsq(design, frame["y"], rcond=None)
    leverage = weights @ np.linalg.inv(design.T @ design) @ weights
    return stats.t(6, weights @ estimate, np.sqrt(squares / 6 * (leverage + new_observation)))


def tolerance(p):
    """3.8 standard errors of a share p among 4,000 draws."""
    return 0.06 * np.sqrt(p * (1 - p))


def line_quantiles(weights):
    return line_t(weights).ppf(PROBABILITIES)


def location_model(factor=1.0, size=6):
    return deepfid.Model(lambda z, mu: mu + factor * z, Normal(0.0, 1.0).expand([size]), {"mu": 1.0})


@cache
def location_fit():
    return deepfid.infer(location_model(), torch.tensor(VALUES), draws=1000, seed=3)


@cache
def hostile_groups():
    """Hostile text as the response, the predictor, a parameter, the groups and the grouping column."""
    rng = np.random.default_rng(2)
    script, formula, percent, dollars, path, *_ = HOSTILE
    x = np.tile(np.arange(6.0), 3)
    frame = pd.DataFrame(
        {script: x, dollars: 2 * x + rng.normal(size=18), percent: np.repeat([script, formula, path], 6)}
    )
    return deepfid.fit_curve(f"`{dollars}` ~ `{formula}` * `{script}`", frame, {formula: 1}, 1000, by=percent)


@contextmanager
def small_disk():
    """Make the operating system refuse, part way, to write any file longer than a few kilobytes."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
