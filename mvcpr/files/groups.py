"""The groups that files state: a number of groups, a label per device, or lists of members."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Array, Groups
from ..network import Source, check_groups
from .names import Finder
from .variables import dense, describe, require_dense_size

CURE = "; to set the file's groups aside, pass their number, as in groups=1"


def read_groups(finder: Finder, neighbour: str, wanted: Groups | str | None) -> Any:
    """A file's groups, as an array or a list of arrays, or None if it has none.

    They are sought beside the variable ``neighbour``, unless ``wanted`` takes their place.
    """
    if not (wanted is None or isinstance(wanted, str)):
        return None
    found = finder.beside(neighbour, "groups" if wanted is None else wanted)
    if found is None and wanted is not None:
        raise ValueError(f"no variable {wanted} to take the groups from")
    if found is None:
        return None

    try:
        value = found.variable.contents(found.name, finder.max_bytes)
        require_dense_size(value, finder.max_bytes, found.name)
    except ValueError as error:
        raise ValueError(f"{error}{CURE}") from error
    if isinstance(value, list):
        return [dense(cell) for cell in value] if any(cell.size for cell in value) else None
    return None if 0 in value.shape else dense(value)


def join_groups(sources: Sequence[Source], stated: Sequence[Any]) -> Array | None:
    """One label per device, from what each file states. Several files must all give labels."""
    if all(groups is None for groups in stated):
        return None
    labels = []
    for source, groups in zip(sources, stated, strict=True):
        count = len(source.kept)
        try:
            if len(sources) == 1:
                return check_groups(_interpret(groups, count), count)
            labels.append(_own_labels(groups, count))
        except (ValueError, TypeError) as error:
            raise ValueError(f"{source.path}: {error}{CURE}") from error
    return np.concatenate(labels)


def _interpret(groups: Any, count: int) -> Any:
    """One file's groups in a form that :func:`check_groups` takes."""
    if isinstance(groups, list):
        if any(cell.size != 1 for cell in groups):
            return groups
        groups = np.squeeze(groups)  # Cells of one value each are labels.
    if groups.ndim > 1:
        raise ValueError(
            f"groups is a {describe(groups.shape, 'table')}, whose rows or columns could be the "
            "groups. Save one label per device, or a cell array of lists"
        )
    if groups.size == 1 < count and groups.dtype.kind in "iuf" and float(groups).is_integer():
        return int(groups)
    return groups.ravel()


def _own_labels(groups: Any, count: int) -> Array:
    """The labels of one file among several, whose lists of members would be of unknown devices."""
    single = not isinstance(groups, list) or all(cell.size == 1 for cell in groups)
    if groups is None or not single or np.ndim(groups) > 1 or np.size(groups) != count:
        raise ValueError(
            "if one of several files has groups, each needs one label for each of its own devices"
        )
    check_groups(labels := np.ravel(groups), count)
    return labels
