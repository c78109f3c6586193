"""Reading x from y: against Fieller's closed form, SciPy's quantiles and simulation."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import deepfid
from deepfid import CurveFit, InputError
from deepfid.formula.curve import Curve

X = np.linspace(1, 10, 10)
DOSES = np.repeat([0, 0.1, 0.3, 1, 3, 10, 30, 100.0], 2)


def fitted(formula, rows, draws=1000, **options):
    return deepfid.fit_curve(formula, rows, draws=draws, calibrate=False, **options)


def ends(table):
    return table[["lower", "upper"]].to_numpy()


def fieller(x, y, readings, level):
    """The two x at which the mean of the readings is on the edge of the line's prediction interval."""
    (b, a), n, spread = np.polyfit(x, y, 1), len(x), np.sum((x - x.mean()) ** 2)
    bound = stats.t.ppf((1 + level) / 2, n - 2) ** 2 * np.sum((y - a - b * x) ** 2) / (n - 2)
    gap = np.mean(readings) - y.mean()
    terms = [b * b - bound / spread, -2 * b * gap, gap**2 - bound * (1 / len(readings) + 1 / n)]
    return np.sort(np.roots(terms)) + x.mean()


def logistic4(x):
    return 0.1 + 2 * x / (3 + x)


@pytest.fixture(scope="module")
def assay():
    noise = np.random.default_rng(0).normal(0, 0.04, len(DOSES))
    return fitted("od ~ logistic4(dose)", {"dose": DOSES, "od": logistic4(DOSES) + noise})


@pytest.mark.parametrize(("slope", "unit"), [(2, 1.0), (-1, 3e-9)])
def test_a_line_gives_fiellers_interval(slope, unit):
    x, y = X * unit, 1 + slope * X + np.random.default_rng(1).normal(0, 0.8, 10)
    fit = fitted("y ~ a + b*x", {"x": x, "y": y}, draws=20_000)
    readings = [[1 + slope * 7], [1 + slope * 2 + step for step in (-0.3, 0.1, 0.5)], [1 - slope * 4]]
    found, expected = (
        ends(fit.read_off(readings, 0.95)),
        np.array([fieller(x, y, own, 0.95) for own in readings]),
    )
    assert np.abs((found - expected) / np.diff(expected)).max() < 0.015
    # Three replicates that are taken for one reading give a clearly longer interval.
    assert np.diff(fieller(x, y, [np.mean(readings[1])], 0.95)) > 1.2 * np.diff(found[1])


@pytest.mark.slow
def test_a_slope_that_may_be_zero_gives_fiellers_two_rays_or_every_value():
    y = 0.12 * X + np.random.default_rng(2).normal(0, 1, 10)
    table = fitted("y ~ a + b*x", {"x": X, "y": y}, draws=20_000).read_off([8, y.mean()])
    low, high = fieller(X, y, [8], 0.9)
    assert ends(table.loc[0]).ravel() == pytest.approx([-math.inf, low, high, math.inf], rel=0.1)
    assert ends(table.loc[[1]]).tolist() == [[-math.inf, math.inf]]


LAWS = {
    "normal": ({"sigma": 2.0}, {}, lambda m: stats.norm(m, 2)),
    "formula": (
        {"s": 0.4},
        {"noise": "normal", "scale": "s*sqrt(fitted)"},
        lambda m: stats.norm(m, 0.4 * m**0.5),
    ),
    "proportional": ({"sigma": 0.1}, {}, lambda m: stats.norm(m, 0.1 * m)),
    "laplace": ({"sigma": 1.0}, {}, stats.laplace),
    "student": ({"sigma": 1.0}, {}, lambda m: stats.t(4, m)),
    "lognormal": ({"sigma": 0.2}, {}, lambda m: stats.lognorm(0.2, scale=m)),
    "weibull": ({"shape": 5.0}, {}, lambda m: stats.weibull_min(5, scale=m)),
    "gamma": ({"shape": 20.0}, {}, lambda m: stats.gamma(20, scale=m / 20)),
    "poisson": ({}, {}, stats.poisson),
    "negbin": ({"dispersion": 0.05}, {}, lambda m: stats.nbinom(20, 20 / (20 + m))),
    "binomial": ({}, {"trials": 100}, lambda m: stats.binom(100, m / 100)),
}


@pytest.mark.parametrize("kind", LAWS)
def test_on_a_known_curve_the_ends_are_where_the_readings_are_in_the_noises_tails(kind):
    known, options, law = LAWS[kind]
    rows = {"x": X, "y": law(5 * X).rvs(random_state=0)}
    formula = "y ~ b*x/100" if kind == "binomial" else "y ~ b*x"
    start = {name: deepfid.Parameter(value, fixed=True) for name, value in known.items()}
    fit = fitted(formula, rows, 200, start={"b": 5, **start}, **{"noise": kind, **options})
    exact = replace(fit, samples=pd.DataFrame({"b": [5.0] * 4}))

    def below(x, readings):
        own = law(5 * x)
        if hasattr(own.dist, "pmf"):
            sums = (
                np.convolve(*[own.pmf(np.arange(100))] * 2) if len(readings) == 2 else own.pmf(np.arange(100))
            )
            return sums[: sum(readings)].sum() + sums[sum(readings)] / 2
        return stats.norm.cdf(stats.norm.ppf(own.cdf(readings)).sum() / len(readings) ** 0.5)

    for readings in ([24], [22, 27]):
        found = exact.read_off([readings])[["lower", "median", "upper"]].iloc[0]
        assert [below(x, readings) for x in found] == pytest.approx([0.95, 0.5, 0.05], abs=1e-4)


def test_readings_off_the_range_and_limits_give_one_side(assay, caplog):
    table = assay.read_off([2.15, -0.0, "<0.3", ">1.9", 1.0])
    assert table["upper"].map(math.isinf).tolist() == [True, False, False, True, False]
    assert (table["lower"] == 0).tolist() == [False, True, True, False, False]
    assert table["remark"].tolist() == ["off the curve's range"] * 2 + [""] * 3
    assert table.loc[2, "upper"] == pytest.approx(assay.read_off(0.3)["upper"].item(), rel=1e-3)
    assert not caplog.text
    far = assay.read_off([9.0, [0.5, 1.5]])
    assert ends(far)[0] == pytest.approx(ends(table)[0])
    assert (
        "[off-the-curve] For unknown 0" in caplog.text and "[replicates-differ] For unknown 1" in caplog.text
    )


def test_a_peak_gives_two_pieces_and_a_hyperbola_only_its_own_branch():
    x, rng = np.linspace(0, 10, 21), np.random.default_rng(3)
    peak = fitted(
        "y ~ gaussian_peak(x)", {"x": x, "y": np.exp(-((x - 5) ** 2) / 4) + rng.normal(0, 0.02, 21)}
    )
    table = peak.read_off(math.exp(-1))
    assert table["remark"].tolist() == ["piece 1 of 2", "piece 2 of 2"]
    assert table["median"].tolist() == pytest.approx([3, 7], abs=0.1)
    assert ends(peak.read_off(math.exp(-1), within=(5, None))) == pytest.approx(ends(table)[1:])
    ((low, high),) = ends(peak.read_off(1.5))
    assert 4 < low < 5 < high < 6
    rate = fitted("y ~ michaelis_menten(x)", {"x": x, "y": 2 * x / (3 + x) + rng.normal(0, 0.04, 21)})
    (inside, beyond) = ends(rate.read_off([1.0, 3.0]))
    assert inside[0] < 3 < inside[1] < 4 and beyond[0] > 10 and beyond[1] == math.inf


@pytest.mark.slow
def test_a_transformed_response_reads_as_its_own_noise_does_and_a_saved_fit_as_before(tmp_path):
    rows = {"x": X, "y": np.exp(0.3 * X + np.random.default_rng(4).normal(0, 0.1, 10))}
    logged = fitted("-log(y) ~ a - b*x", rows, 8000)
    skewed = fitted("y ~ exp(a + b*x)", rows, 8000, noise="lognormal")
    readings = [[4.0, 4.4], "<3"]
    assert ends(logged.read_off(readings)) == pytest.approx(ends(skewed.read_off(readings)), rel=0.01)
    assert deepfid.load(logged.save(tmp_path / "fit")).read_off(readings).equals(logged.read_off(readings))


def test_a_reading_at_the_datas_limit_is_a_limit():
    y = np.minimum(2 * X + np.random.default_rng(5).normal(0, 0.5, 10), 17)
    fit = fitted("y ~ b*x", {"x": X, "y": y}, 300, limit=17)
    assert fit.read_off([17, 16])["upper"].map(math.isinf).tolist() == [True, False]


@pytest.fixture(scope="module")
def plates():
    rng, plate = np.random.default_rng(6), np.repeat(list("ABCDEF"), 10)
    shifts = np.repeat([-3, -2, 0, 1, 1, 3], 10)
    return pd.DataFrame(
        {"plate": plate, "x": np.tile(X, 6), "y": shifts + 2 * np.tile(X, 6) + rng.normal(0, 0.2, 60)}
    )


@pytest.mark.slow
def test_groups_and_further_predictors_come_from_a_table(plates):
    readings = pd.DataFrame(
        {"sample": list("ppq"), "plate": list("AAF"), "Y": [7.0, 7.1, 7.0], "dilution": 2}
    )
    indexed = fitted("y ~ a[plate] + b*x/dilution", plates.assign(dilution=1))
    assert indexed.read_off(readings, by="sample")["median"].to_dict() == pytest.approx(
        {"p": 10, "q": 4}, abs=0.2
    )
    with pytest.raises(InputError, match="which of x, dilution"):
        indexed.read_off(7)
    with pytest.raises(InputError, match="needs 'plate'"):
        indexed.read_off(readings.drop(columns="plate"))
    mixed = fitted("y ~ a + b*x", plates, 500, random="a|plate")
    known, new = ends(mixed.read_off(readings, by="sample")), ends(mixed.read_off([[7.0, 7.1]]))
    assert known.mean(1) == pytest.approx([5, 2], abs=0.1) and np.diff(known).max() < 0.4
    # Replicates on a new plate share its effect, so they do not average it away.
    assert np.diff(new) == pytest.approx(np.diff(ends(mixed.read_off(7.05))), rel=0.02) and np.diff(new) > 3


@pytest.mark.parametrize(
    ("readings", "options", "words"),
    [
        ([1, math.nan], {}, "Among the readings: In row 1"),
        ({"signal": [1]}, {}, "no column 'od'"),
        ([1], {"by": "sample"}, "no table"),
        ([1], {"within": (3, 1)}, "range of dose"),
        ([1], {"within": (-5, -1)}, "no value for unknown 0"),
    ],
)
def test_bad_readings_are_refused(assay, readings, options, words):
    with pytest.raises(InputError, match=words):
        assay.read_off(readings, **options)


@pytest.mark.slow
def test_intervals_on_a_logistic_curve_cover():
    rng, truths, fits = np.random.default_rng(7), np.array([0.3, 1, 3, 10, 30]), 40
    sides, bare = [], []
    for _ in range(fits):
        rows = {"x": DOSES, "y": rng.normal(logistic4(DOSES), 0.05)}
        curve = Curve.of("y ~ logistic4(x)", rows, {"left": 0.1, "right": 2.1, "ec50": 3, "hill": 1})
        fit = CurveFit.of(deepfid.infer(curve.model, curve.observed, draws=500, calibrate=False), curve)
        readings = rng.normal(logistic4(truths)[:, None], 0.05, (len(truths), 2))
        found = ends(fit.read_off(readings))
        sides.append([found[:, 0] > truths, found[:, 1] < truths])
        band = ends(fit.confidence_band(truths))
        bare.append((readings.mean(1) < band[:, 0]) | (readings.mean(1) > band[:, 1]))
    shares = np.mean(sides, 2)
    print(f"Missed above and below: {shares.mean(0)}, with standard errors {shares.std(0) / fits**0.5}")
    assert (np.abs(shares.mean(0) - 0.05) < 3 * shares.std(0) / fits**0.5).all()
    assert np.mean(bare) > 0.2  # without the readings' own noise
