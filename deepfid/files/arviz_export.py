"""Hand a fit to ArviZ, for its plots and its file formats."""

from typing import Any

from deepfid.base.errors import InputError
from deepfid.base.version import __version__
from deepfid.results.fit import Fit


def to_arviz(fit: Fit) -> Any:
    """The draws in `posterior` and the data in `observed_data`. The warnings travel in the attributes."""
    try:
        from arviz_base import from_dict
    except ImportError:
        raise InputError(
            "The export needs the package arviz-base.", "Install deepfid's arviz extra."
        ) from None
    # xarray would take a parameter named like a dimension for that dimension's labels, and lose its draws.
    if clashes := sorted({"chain", "draw"} & set(fit.samples)):
        raise InputError(f"ArviZ reserves the name {clashes[0]!r}.", "Give the parameter another name.")
    groups = {
        "posterior": {name: fit.samples[name].to_numpy(copy=True)[None] for name in fit.samples},
        "observed_data": {"x": fit.observed.copy()},
    }
    tree = from_dict(groups, sample_dims=["chain", "draw"])
    tree["posterior"].attrs.update(
        inference_library="deepfid",
        inference_library_version=__version__,
        method=fit.method,
        warnings="\n".join(fit.warnings),
    )
    return tree
