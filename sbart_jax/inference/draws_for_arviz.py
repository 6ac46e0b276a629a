"""Conversion of draws to the container that the installed version of ArviZ accepts."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def tree_to_arviz(tree: Any) -> Any:
    """Convert an `xarray.DataTree` in ArviZ's layout to what ArviZ's functions take.

    That is an `InferenceData` in ArviZ 0.23, and a `DataTree` from version 1 on.
    """
    import arviz

    tree = tree.copy()
    if "sample_stats" in tree.children and "diverging" in tree["sample_stats"]:
        # ArviZ's plots need booleans here, but a missing value is stored as NaN.
        tree["sample_stats/diverging"] = tree["sample_stats/diverging"] == 1
    if arviz.__version__.startswith("0."):
        groups = {name: node.to_dataset() for name, node in tree.children.items()}
        return arviz.InferenceData(**groups)
    return tree


def draws_to_arviz(
    posterior: Mapping[str, np.ndarray], statistics: Mapping[str, np.ndarray] | None = None
) -> Any:
    """Convert (chains, draws, ...) arrays of parameters and of sampler statistics for ArviZ."""
    import xarray

    groups = {"posterior": _dataset(posterior)}
    if statistics:
        groups["sample_stats"] = _dataset(statistics)
    return tree_to_arviz(xarray.DataTree.from_dict(groups))


def by_element(sites: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Split (draws, ...) arrays into one for each element, named as in ArviZ: "rv[2]"."""
    elements = {}
    for name, values in sites.items():
        for index in np.ndindex(values.shape[1:]):
            elements[f"{name}{list(index)}" if index else name] = values[(slice(None), *index)]
    return elements


def _dataset(arrays: Mapping[str, np.ndarray]) -> Any:
    import xarray

    variables, coordinates = {}, {}
    for name, values in arrays.items():
        dimensions = ["chain", "draw", *(f"{name}_dim_{k}" for k in range(values.ndim - 2))]
        variables[name] = (dimensions, values)
        for dimension, length in zip(dimensions, values.shape, strict=True):
            coordinates[dimension] = np.arange(length)
    return xarray.Dataset(variables, coordinates, {"inference_library": "numpyro"})
