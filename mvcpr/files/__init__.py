"""Networks in .mat and .npz files."""

import os
from collections.abc import Mapping
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from .._types import Groups, Matrices, Measurements
from ..network import Network, check_network, check_number
from .layout import find, inventory, split
from .readers import read_variables, require_size

#: The version of the layout that :func:`save` writes.
VERSION = 1


def load(path: str | os.PathLike[str], *, max_bytes: float = 2e9) -> Network:
    """Read a network from a MATLAB file (v5 to v7.3) or a NumPy ``.npz`` file.

    The file must hold ``Phi`` and ``y``, and may hold ``groups``. The book's page on file formats
    lists the forms that they may take. Pickles are never loaded.

    Parameters
    ----------
    path
        The file. Its content decides the format, whatever its suffix.
    max_bytes
        A file that declares more data than this is refused before it is expanded.
    """
    limit, variables = check_number(max_bytes, "max_bytes", 0), None
    try:
        variables = read_variables(Path(path), limit)
        return _network(variables, limit)
    except (ValueError, TypeError) as error:
        held = "" if variables is None else f". The file holds {inventory(variables)}"
        raise ValueError(f"{os.fspath(path)}: {error}{held}") from error


def _network(variables: dict[str, Any], limit: float) -> Network:
    version = np.ravel(variables.get("mvcpr_format", VERSION)).tolist()
    if version != [VERSION]:
        raise ValueError(f"its format version is {version}, and this mvcpr reads {VERSION}")
    if "mvcpr_format" in variables and "Phi_data" in variables:
        variables = variables | _unpack(variables, limit)
    Phi, y, groups = find(variables)
    vectors = y if isinstance(y, list) else [y]
    require_size(sum(8 * prod(v.shape) for v in vectors if hasattr(v, "toarray")), limit)
    matrices, measurements = split(Phi, y)
    if groups is not None:
        groups = np.ravel(groups)
        if groups.size == 0:
            groups = None
        elif groups.size == 1 < len(matrices) and groups.dtype.kind in "iuf" and groups % 1 == 0:
            groups = int(groups[0])
    return check_network(matrices, measurements, groups, allow_complex=True)


def _unpack(variables: Mapping[str, Any], limit: float) -> dict[str, Any]:
    try:
        parts = tuple(variables[f"Phi_{part}"] for part in ("data", "indices", "indptr"))
        ends, y = np.cumsum(variables["rows"]), variables["y"]
    except KeyError as error:
        raise ValueError(f"no variable {error}") from error
    if len(ends) == 0 or np.shape(y) != (ends[-1],):
        raise ValueError("rows does not add up to the length of y")
    require_size(8.0 * len(ends) * len(parts[2]), limit)  # each device's column pointers
    stacked = sparse.csc_array(parts, shape=(ends[-1], len(parts[2]) - 1))
    stacked.check_format(full_check=True)
    spans = list(map(slice, [0, *ends[:-1]], ends))
    return {"Phi": [stacked[span] for span in spans], "y": [y[span] for span in spans]}


def save(
    path: str | os.PathLike[str],
    matrices: Matrices | Network,
    measurements: Measurements | None = None,
    groups: Groups | None = None,
) -> None:
    """Write a network to a ``.mat`` or ``.npz`` file, by its suffix.

    Call it as ``save(path, network)`` or ``save(path, matrices, measurements, groups)``.
    An existing file is replaced only once the new one is complete.
    """
    target = Path(path)
    if (suffix := target.suffix.lower()) not in (".mat", ".npz"):
        raise ValueError(f"{target} must end in .mat or .npz")
    if isinstance(matrices, Network):
        measurements = matrices.measurements if measurements is None else measurements
        groups = matrices.groups if groups is None else groups
        matrices = matrices.matrices
    if measurements is None:
        raise TypeError("save needs the measurements beside the matrices")
    network = check_network(matrices, measurements, groups, allow_complex=True)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent} to write {target.name} in")

    variables: dict[str, Any] = {"mvcpr_format": VERSION}
    draft = target.with_name(f".{target.name}.{os.getpid()}{suffix}")
    try:
        if suffix == ".npz":
            np.savez_compressed(draft, **variables, **_as_arrays(network))
        else:
            io.savemat(str(draft), variables | _as_cells(network), do_compression=True)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _as_arrays(network: Network) -> dict[str, Any]:
    stacked = sparse.vstack(network.matrices, format="csc")
    variables = {f"Phi_{part}": getattr(stacked, part) for part in ("data", "indices", "indptr")}
    variables["rows"] = [len(y) for y in network.measurements]
    variables["y"] = np.concatenate(network.measurements)
    return variables if network.groups is None else variables | {"groups": network.groups}


def _as_cells(network: Network) -> dict[str, Any]:
    Phi, y = np.empty((2, len(network.matrices)), dtype=object)
    for i, (matrix, values) in enumerate(zip(network.matrices, network.measurements, strict=True)):
        Phi[i], y[i] = sparse.csc_array(matrix), values[:, None]
    variables = {"Phi": Phi, "y": y}
    return variables if network.groups is None else variables | {"groups": network.groups + 1.0}
