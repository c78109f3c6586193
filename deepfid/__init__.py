"""Generalized fiducial inference from a data-generating function."""

from importlib import import_module
from typing import Any

from deepfid.base.version import __version__

# Names load on first use, so that `deepfid --help` does not wait for PyTorch.
_HOMES = {
    "base.doubts": ["Doubt"],
    "base.errors": ["DeepfidError", "InputError", "ModelError", "SamplingError", "StorageError"],
    "generator.model": ["Model"],
    "generator.parameter": ["Parameter"],
    "fae.autoencoder": ["FAE"],
    "fae.training": ["Training", "train"],
    "results.studies.coverage": ["coverage", "run_study"],
    "results.curve_fit": ["CurveFit", "fit_curve"],
    "results.family_fit": ["fit_family"],
    "results.groups": ["Groups"],
    "results.fit": ["Fit"],
    "results.infer": ["infer"],
    "results.loading": ["load"],
    "files.table.reader": ["read_table"],
    "files.run_folder": ["read_run"],
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}
__all__ = ["__version__"]
__all__ += list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'deepfid' has no attribute {name!r}")
    return getattr(import_module(f"deepfid.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
