"""Hand a fit to ArviZ, for its plots and its file formats."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from deepfid.base.errors import InputError
from deepfid.base.version import __version__
from deepfid.files.names import unused_name


def to_arviz(
    samples: pd.DataFrame,
    observed: np.ndarray,
    method: str,
    warnings: Sequence[str],
    calibrated: Sequence[str] = (),
) -> Any:
    """The draws in `posterior` and the data in `observed_data`: `x`, or its ends `lower` and `upper`.

    The attributes hold the warnings, and name the quantities whose reported intervals are not the draws'.
    """
    try:
        from arviz_base import from_dict
    except ImportError:
        raise InputError(
            "The export needs the package arviz-base.", "Install deepfid's arviz extra."
        ) from None
    # xarray would take a parameter named like a dimension for that dimension's labels, and lose its draws.
    if clashes := sorted({"chain", "draw"} & set(samples)):
        raise InputError(f"ArviZ reserves the name {clashes[0]!r}.", "Give the parameter another name.")
    exported = {name: name for name in samples}
    for name in samples:
        if "/" in name:  # xarray and netCDF take a slash for a separator of groups.
            exported[name] = unused_name(name.replace("/", "_"), set(exported.values()))
    posterior = {exported[name]: samples[name].to_numpy(copy=True)[None] for name in samples}
    if observed.ndim == 1:
        data = {"x": observed.copy()}
    else:
        data = {"lower": observed[:, 0].copy(), "upper": observed[:, 1].copy()}
    tree = from_dict({"posterior": posterior, "observed_data": data}, sample_dims=["chain", "draw"])
    for name in samples:
        if exported[name] != name:
            tree["posterior"][exported[name]].attrs["long_name"] = name
    tree["posterior"].attrs.update(
        inference_library="deepfid",
        inference_library_version=__version__,
        method=method,
        warnings="\n".join(warnings),
        calibrated="\n".join(exported[name] for name in calibrated),
    )
    return tree
