"""Generalized fiducial inference from a data-generating function."""

from importlib import import_module
from typing import TYPE_CHECKING

from deepfid.base.version import __version__

if TYPE_CHECKING:
    from deepfid.base.doubts import Doubt
    from deepfid.base.errors import DeepfidError, InputError, ModelError, SamplingError, StorageError
    from deepfid.fae.autoencoder import FAE
    from deepfid.fae.estimator.estimator import Estimator
    from deepfid.fae.estimator.rounds import learn
    from deepfid.fae.estimator.settings import Learning
    from deepfid.fae.settings import Training
    from deepfid.fae.training import train
    from deepfid.families.censoring import Censored
    from deepfid.files.run_folder import read_run
    from deepfid.files.table.reader import read_table
    from deepfid.models.model import Model
    from deepfid.models.parameter import Parameter
    from deepfid.results.comparing.compare import compare
    from deepfid.results.curve_result import CurveFit
    from deepfid.results.family_fit import fit_family
    from deepfid.results.fit import Fit
    from deepfid.results.fit_curve import fit_curve
    from deepfid.results.fit_regression import fit_regression
    from deepfid.results.groups import Groups
    from deepfid.results.infer import infer
    from deepfid.results.loading import load
    from deepfid.results.planning.sizes import plan
    from deepfid.results.studies.coverage import coverage, run_study
else:
    # Names load on first use, so that `deepfid --help` does not wait for PyTorch.
    _HOMES = {
        "base.doubts": ["Doubt"],
        "base.errors": ["DeepfidError", "InputError", "ModelError", "SamplingError", "StorageError"],
        "fae.autoencoder": ["FAE"],
        "fae.estimator.estimator": ["Estimator"],
        "fae.estimator.rounds": ["learn"],
        "fae.estimator.settings": ["Learning"],
        "fae.settings": ["Training"],
        "fae.training": ["train"],
        "files.run_folder": ["read_run"],
        "files.table.reader": ["read_table"],
        "families.censoring": ["Censored"],
        "models.model": ["Model"],
        "models.parameter": ["Parameter"],
        "results.comparing.compare": ["compare"],
        "results.curve_result": ["CurveFit"],
        "results.fit_curve": ["fit_curve"],
        "results.fit_regression": ["fit_regression"],
        "results.family_fit": ["fit_family"],
        "results.fit": ["Fit"],
        "results.groups": ["Groups"],
        "results.infer": ["infer"],
        "results.loading": ["load"],
        "results.planning.sizes": ["plan"],
        "results.studies.coverage": ["coverage", "run_study"],
    }

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"deepfid.{module}"), name)
        raise AttributeError(f"module 'deepfid' has no attribute {name!r}")


__all__ = [
    "FAE", "Censored", "CurveFit", "DeepfidError", "Doubt", "Estimator", "Fit", "Groups", "InputError",
    "Learning", "Model", "ModelError", "Parameter", "SamplingError", "StorageError", "Training",
    "__version__", "compare", "coverage", "fit_curve", "fit_family", "fit_regression", "infer", "learn",
    "load", "plan", "read_run", "read_table", "run_study", "train",
]  # fmt: skip


def __dir__() -> list[str]:
    return sorted(__all__)
