"""Read a fit from its safetensors file: arrays and JSON, no pickle, so that loading runs no code.

A formula or a ready family is data, and is stored whole. A user's simulator is code, and is never
stored: the file keeps its fingerprint, against which a model given to `load` is checked.
"""

from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from deepfid.base.doubts import Doubt, announce
from deepfid.base.errors import InputError, StorageError
from deepfid.base.store import Record, Stored, read_store, unpacked
from deepfid.fae.estimator.estimator import Estimator
from deepfid.fae.networks.user import NetworkClass
from deepfid.families.censoring import Censoring
from deepfid.formula import starts
from deepfid.formula.column_model import ColumnModel
from deepfid.formula.curve import Curve
from deepfid.formula.dynamics.mean import Functions, MissingFunction
from deepfid.intervals.confidence import Calibrated
from deepfid.methods.settings import checked_calibrate
from deepfid.models.model import Model
from deepfid.report.gathering import condensed
from deepfid.results.curve_result import CurveFit
from deepfid.results.fit import FORMAT, KIND, PLAIN_FIELDS, Fit
from deepfid.results.groups import STORED, Groups

SAME_CURVE = 1e-4  # of its largest value


def load(
    path: str | Path,
    model: Model | None = None,
    network: NetworkClass | None = None,
    functions: Functions | None = None,
) -> Fit | Groups:
    """Read what `Fit.save` or `Groups.save` wrote. This runs no code from the file.

    Args:
        path: the file.
        model: your own simulator, to simulate again; it must behave as the saved one did. Summaries,
            p-values and plots of the draws need none, and a formula or a family is in the file.
        network: the class that `Learning` was given, if any. Only new intervals need it, as in `derive`.
        functions: those that the formula was given, if any.

    Examples:
        >>> fit = deepfid.fit_family("normal", [9.8, 10.1, 10.0, 10.3, 9.8], draws=500)
        >>> deepfid.load(fit.save("fit.safetensors")).samples.equals(fit.samples)
        True
    """
    if model is not None and not isinstance(model, Model):
        raise InputError(f"The model is a {type(model).__name__}.", "Give the deepfid.Model that was fitted.")
    stored = read_store(path, KIND, FORMAT, STORED)
    if (grouped := "groups" in stored.metadata) and model is not None:
        raise InputError(f"{path} holds groups, each with a model of its own.", "Leave out `model`.")
    try:
        fit = (
            _rebuild_groups(stored, functions)
            if grouped
            else _rebuild(stored.arrays, stored.metadata, model, network, functions)
        )
    except MissingFunction:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise StorageError(
            f"{path} does not hold a whole fit ({error!r}).", "Fit and save it again."
        ) from error
    if model is not None and isinstance(fit, Fit):
        _check_model(path, fit, model.recorded(fit.require_model().censoring))
    announce(condensed(fit.warnings))
    return fit


def _rebuild_groups(stored: Stored, functions: Functions | None) -> Groups:
    shared = stored.metadata
    fits = (
        _rebuild(arrays, metadata, None, functions=functions, lazy=True)
        for arrays, metadata in unpacked(stored.arrays)
    )
    failures = [Doubt.from_dict(entry) for entry in shared["failures"]]
    return Groups(shared["by"], dict(zip(shared["groups"], fits, strict=True)), failures, shared["seed"])


class _LazyCurveFit(CurveFit):
    """Builds its curve on first use. That is most of the cost of loading, and a summary needs none."""

    _record: Record

    @classmethod
    def of_record(cls, fields: dict[str, Any], record: Record) -> "_LazyCurveFit":
        fit = object.__new__(cls)
        vars(fit).update(fields, _record=record)
        return fit

    @cached_property
    def curve(self) -> Curve:
        return _curve(*self._record)

    @cached_property
    def model(self) -> Model:  # type: ignore[override]
        return self.curve.model


def _rebuild(
    arrays: dict[str, np.ndarray],
    metadata: dict[str, Any],
    model: Model | None,
    network: NetworkClass | None = None,
    functions: Functions | None = None,
    lazy: bool = False,
) -> Fit:
    fields = {
        **{field: metadata[field] for field in (*PLAIN_FIELDS, "options", "fingerprint")},
        "samples": pd.DataFrame(arrays["samples"], columns=_columns(*metadata["columns"]).view()),
        "parameters": starts.from_plain(metadata["parameters"]),
        "warnings": [Doubt.from_dict(entry) for entry in metadata["warnings"]],
        "observed": np.array(arrays["observed"]),
        # Format 1 has no calibration, and no formulas of derived quantities.
        "calibrate": checked_calibrate(metadata.get("calibrate", False)),
        "notes": list(metadata.get("notes", [])),
        "derived": dict(metadata.get("derived", [])),
        "calibrated": {
            name: Calibrated.from_arrays(f"calibrated/{number}", arrays)
            for number, name in enumerate(metadata["columns"])
            if f"calibrated/{number}/values" in arrays
        },
    }
    if "estimator" in metadata:
        fields["options"]["estimator"] = Estimator.restored(
            arrays, metadata["estimator"], "estimator/", network, in_fit=True
        )
    if "curve" in metadata and lazy and not _calls_functions(metadata):
        return _LazyCurveFit.of_record(fields, (arrays, metadata))
    if "curve" in metadata:
        curve = _curve(arrays, metadata, functions)
        if _calls_functions(metadata):
            _check_functions(curve, arrays["curve"])
        return CurveFit(**fields, model=curve.model, curve=curve)
    censoring = Censoring.from_arrays(arrays)
    if "family" in metadata:
        return Fit(**fields, model=ColumnModel.from_spec(metadata["family"], censoring))
    if model is not None and censoring is not None:
        model = model.recorded(censoring)
    return Fit(**fields, model=model)


@lru_cache(maxsize=16)
def _columns(*names: str) -> pd.Index:
    """Cached for groups, since an index of strings takes longer to make than the table of draws itself."""
    return pd.Index(names)


def _curve(
    arrays: dict[str, np.ndarray], metadata: dict[str, Any], functions: Functions | None = None
) -> Curve:
    rows = pd.Index(arrays["rows"], name=metadata["rows"]) if "rows" in arrays else None
    frame = pd.DataFrame(arrays["table"], rows, metadata["curve"]["columns"])
    for name, levels in metadata["curve"].get("levels", {}).items():
        frame[name] = np.array(levels, dtype=object)[frame[name].to_numpy(dtype=int)]
    return Curve.from_spec({**metadata["curve"], "columns": frame}, Censoring.from_arrays(arrays), functions)


def _calls_functions(metadata: dict[str, Any]) -> bool:
    return bool(metadata["curve"].get("mean", {}).get("functions"))


def _check_functions(curve: Curve, saved: np.ndarray) -> None:
    """A fingerprint would be too strict: a solver's last digits may differ from one machine to the next."""
    if not np.allclose(curve.at_start(), saved, rtol=0, atol=SAME_CURVE * np.abs(saved).max()):
        raise StorageError(
            "These functions give another curve than the one that was fitted.",
            "Pass them as they were, or fit again.",
        )


def _check_model(path: str | Path, fit: Fit, model: Model) -> None:
    checks = {
        "the parameters": (", ".join(fit.names), ", ".join(model.names)),
        "the number of observations": (len(fit.observed), model.size),
        "the fingerprint of the simulator, its noise, starts and bounds": (
            fit.fingerprint,
            model.fingerprint(),
        ),
    }
    for what, (expected, actual) in checks.items():
        if expected != actual:
            raise StorageError(
                f"{path} was fitted with another model. "
                f"For {what} it has {expected}; {model.name} has {actual}.",
                "Pass the model as it was, fit again with this one, or load the draws alone by passing none.",
            )
