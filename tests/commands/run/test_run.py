"""`deepfid run`: its configs, what it writes, and a user's own model."""

import json

import numpy as np
import pytest
from hydra_runs import DECAY_DATA, DECAY_MODEL, ROOT, TINY, TINY_TRAINING, deepfid
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import PROBABILITIES, mismatch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from deepfid import FAE, Training, read_run
from deepfid.commands.run.config import compose_config
from deepfid.commands.run.inputs import read_inputs
from deepfid.commands.run.overrides import quote_paths
from deepfid.commands.run.steps import find_encoder

OWN = ("model=file", "model.file=decay.py:decay", "data.file=decay.csv")


def choices(*groups):
    return [f"{group}={path.stem}" for group in groups for path in sorted((ROOT / "conf" / group).iterdir())]


@pytest.fixture(scope="module")
def bod_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bod")
    words = ("model=bod", "afc.eps=0.02", "afc.draws=150", "study.datasets=3", *TINY_TRAINING, "out=here")
    assert deepfid(folder, "run", *words) == 0
    return folder / "here"


@pytest.fixture
def own(tmp_path):
    (tmp_path / "decay.py").write_text(DECAY_MODEL)
    (tmp_path / "decay.csv").write_text(DECAY_DATA)
    return tmp_path


def test_a_run_writes_intervals_coverage_figures_and_its_config(bod_run):
    run = read_run(bod_run)
    assert list(run.summary) == [
        "method",
        "parameter",
        "level",
        "mean",
        "median",
        "lower",
        "upper",
        "interval",
    ]
    assert set(run.samples["method"]) == set(run.coverage["method"]) == {"no_afc", "afc", "exact"}
    assert set(run.coverage["datasets"]) == {3} and run.record["config"]["afc"]["eps"] == 0.02
    assert run.record["diagnostics"]["afc"]["inverse"] == "fae"
    for name in (
        "report.html",
        "tables/coverage.tex",
        "figures/confidence_curves.pdf",
        "figures/training.png",
    ):
        assert (bod_run / name).stat().st_size > 0
    assert not list((bod_run.parent / "outputs" / "cache" / "studies").iterdir())


def test_tensorboard_holds_the_losses_distances_acceptance_curves_and_hparams(bod_run):
    log = EventAccumulator(str(bod_run / "tensorboard")).Reload()
    history, run = FAE.load(bod_run / "encoder.safetensors").history, read_run(bod_run)
    for term in ("data/training", "data/validation", "parameters/training", "parameters/validation"):
        logged = {event.step: event.value for event in log.Scalars(f"loss_{term}")}
        assert logged == pytest.approx({row["epoch"]: row[term] for row in history})
    assert log.Scalars("afc/acceptance")[0].value == pytest.approx(
        run.record["diagnostics"]["afc"]["acceptance"]
    )
    covered = run.coverage.set_index(["method", "parameter"])["coverage"]["afc", "t1"]
    assert log.Scalars("coverage/afc/t1_at_0.9")[0].value == pytest.approx(covered)
    assert "afc/distance" in log.Tags()["histograms"] and "confidence_curves" in log.Tags()["images"]
    assert b"afc.eps" in log.PluginTagToContent("hparams")["_hparams_/session_start_info"]


@pytest.mark.slow
@pytest.mark.reference
@pytest.mark.parametrize("eps", [0.01, 0.005])
def test_the_bod_example_matches_the_exact_distribution(references, tmp_path_factory, eps):
    folder = tmp_path_factory.getbasetemp()
    words = (f"afc.eps={eps}", "afc.draws=4000", "methods=afc", "study.datasets=0", f"out=bod-{eps}")
    assert deepfid(folder, "run", "model=bod", *words) == 0
    run = read_run(folder / f"bod-{eps}")
    assert mismatch(run.samples, references["other"]["paper_bod"]["quantiles"]) <= 1 and not run.warnings


def test_the_configs_defaults_are_the_librarys():
    assert compose_config().training.record() == Training().record()


@pytest.mark.parametrize("choice", [c for c in choices("encoder", "loss") if not c.endswith("=file")])
def test_each_encoder_and_loss_trains(choice, monkeypatch):
    monkeypatch.chdir(ROOT)
    config = compose_config([choice, "training.simulations=40", "training.epochs=1", "cache=null"])
    assert np.isfinite(find_encoder(config, read_inputs(config)).error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "choice",
    [f"model={name}" for name in ("laplace", "nonlinear_q3")]
    + [f"experiment=paper_{name}" for name in ("laplace", "nonlinear", "bod")],
)
def test_each_of_the_papers_configs_runs(tmp_path, choice):
    words = (
        "afc.draws=100",
        "afc.keep=0.5",
        "study.datasets=1",
        "training.simulations=200",
        "training.epochs=1",
    )
    assert deepfid(tmp_path, "run", choice, *words, "out=here") == 0
    assert {"no_afc", "afc"} <= set(read_run(tmp_path / "here").coverage["method"])


def test_a_users_model_and_data_give_the_closed_form(tmp_path):
    """For a normal sample the fiducial distribution of the mean is Student's t."""
    (tmp_path / "law.py").write_text("def scaled(z, mu, sigma):\n    return mu + sigma * z\n")
    (tmp_path / "mine.py").write_text(
        "from torch.distributions import Normal\nfrom deepfid import Model, Parameter\n"
        "def sample(data):\n"
        "    def simulate(z, mu, sigma):\n        import law\n        return law.scaled(z, mu, sigma)\n"
        "    return Model(simulate, Normal(0., 1.).expand([len(data)]), dict(mu=1, sigma=Parameter(1, 0)))\n"
    )
    x = np.array([4.1, 5.3, 3.2, 4.9, 6.0])
    (tmp_path / "x.csv").write_text("\n".join(["x", *map(str, x)]))
    words = ("model=file", "model.file=mine.py:sample", "data.file=x.csv", "study.datasets=0", "out=here")
    assert deepfid(tmp_path, "run", *words) == 0
    samples = read_run(tmp_path / "here").samples
    assert mismatch(samples, {"mu": stats.t(4, x.mean(), stats.sem(x)).ppf(PROBABILITIES)}) <= 1
    assert mismatch(samples, {"mu": stats.norm(x.mean(), stats.sem(x)).ppf(PROBABILITIES)}) > 1


@pytest.mark.slow
def test_a_users_encoder_is_saved_and_serves_only_their_model(own, capsys):
    words = ("run", *OWN, *TINY, "methods=afc")
    assert deepfid(own, *words, *TINY_TRAINING, "out=a") == 0
    assert deepfid(own, *words, "training.load=a/encoder.safetensors", "out=b") == 0
    assert (own / "a/samples.csv").read_bytes() == (own / "b/samples.csv").read_bytes()
    assert json.loads((own / "b/run.json").read_text())["diagnostics"]["afc"]["inverse"] == "fae"
    assert deepfid(own, *words, "training.load=a/encoder.safetensors", "+model.sigma=0.2") == 3
    assert "trained for another model" in capsys.readouterr().err


@pytest.mark.parametrize(("words", "trains"), [((), False), (("training.epochs=1",), True)])
def test_auto_trains_only_an_encoder_that_the_config_describes(own, monkeypatch, words, trains):
    monkeypatch.chdir(own)
    config = compose_config([*OWN, "methods=afc", "cache=null", "study.datasets=0", *words])
    assert (find_encoder(config, read_inputs(config)) is not None) == trains


def test_a_family_trains_one_encoder_for_other_sizes():
    words = ("model=laplace", "model.size=5", "inverse=fae", "encoder=set", "cache=null", *TINY_TRAINING)
    config = compose_config([*words, "training.family=[{size:4},{size:9}]"])
    assert find_encoder(config, read_inputs(config)).scope.sizes == [4, 9]


@given(st.text(st.sampled_from("aé (1)[]{}=,:'\"\\#/."), min_size=1, max_size=10))
@pytest.mark.slow
def test_any_file_name_passes_through_hydras_grammar(name):
    from hydra.core.override_parser.overrides_parser import OverridesParser

    typed = quote_paths([f"data.file=x{name}", f"learning.load=x{name}"])
    assert [override.value() for override in OverridesParser.create().parse_overrides(typed)] == [
        f"x{name}"
    ] * 2
