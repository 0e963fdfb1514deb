import io
import json
import pickle
import struct
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from helpers import DATA, METHODS, data, same_network, small
from scipy import sparse
from scipy.io import savemat

import mvcpr
from mvcpr.network import check_network

NETWORK = small(N=9, I=4, M=7)[0]
DENSE, Y = np.array([m.toarray() for m in NETWORK.matrices]), np.array(NETWORK.measurements)
GROUPS = NETWORK.groups


def cells(items, shape=(1, -1)):
    array = np.empty(len(items), dtype=object)
    for i, item in enumerate(items):
        array[i] = item
    return array.reshape(shape)


def save_v73(path, variables):
    """Write MATLAB's HDF5 layout: transposed arrays, cells by reference, sparse as groups."""

    def put(parent, name, value):
        if isinstance(value, dict):
            node, kind = parent.create_group(name), "struct"
            for key, item in value.items():
                put(node, key, item)
        elif sparse.issparse(value):
            node, kind = parent.create_group(name), "double"
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node.update(
                data=value.data, ir=value.indices.astype("u8"), jc=value.indptr.astype("u8")
            )
        elif (array := np.atleast_2d(value)).dtype == object:
            pool = parent.file.require_group("#refs#")
            refs = np.array(
                [put(pool, str(len(pool)), item).ref for item in array.T.flat], dtype=h5py.ref_dtype
            )
            node, kind = parent.create_dataset(name, data=refs.reshape(array.T.shape)), "cell"
        else:
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            node, kind = parent.create_dataset(name, data=array.T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_npz(path, variables):
    with path.open("wb") as file:
        np.savez(file, **variables)


WRITERS = {
    "v5": savemat,
    "v7": lambda *args: savemat(*args, do_compression=True),
    "v7.3": save_v73,
    "npz": save_npz,
}
every_writer = pytest.mark.parametrize("writer", WRITERS)


@pytest.fixture
def through(tmp_path):
    def write_and_load(writer, variables, **options):
        WRITERS[writer](tmp_path / "data.mat", variables)
        return mvcpr.load(tmp_path / "data.mat", **options)

    return write_and_load


ARRAY_FORMS = {
    "MATLAB order": {"Phi": np.moveaxis(DENSE, 0, 2), "y": Y.T, "groups": GROUPS + 1.0},
    "NumPy order": {"Phi": DENSE, "y": Y, "groups": GROUPS},
    "mixed order": {
        "PHI": np.moveaxis(DENSE, 0, 2),
        "Y": Y,
        "Groups": GROUPS[:, None],
        "other": np.eye(2),
    },
    "a number of groups": {"phi": DENSE, "y": Y[:, :, None], "groups": 2.0},
}
CELL_FORMS = {
    "row cells": {"Phi": cells(NETWORK.matrices), "y": cells(Y[:, :, None]), "groups": GROUPS + 1},
    "column cells": {
        "Phi": cells(DENSE, (-1, 1)),
        "y": cells(Y[:, None], (-1, 1)),
        "groups": GROUPS,
    },
    "cells and an array": {"Phi": cells(DENSE), "y": Y.T, "groups": GROUPS},
    "an array and cells": {"Phi": np.moveaxis(DENSE, 0, 2), "y": cells(Y), "groups": GROUPS},
    "sparse y": {
        "Phi": cells(DENSE),
        "y": cells([sparse.csc_array(y[:, None]) for y in Y]),
        "groups": GROUPS,
    },
    "a struct": {"run": {"phi": cells(NETWORK.matrices), "Y": cells(Y), "groups": GROUPS}, "N": 9},
    "y in one piece": {"Phi": cells(DENSE), "y": np.concatenate(Y), "groups": GROUPS},
}


@pytest.mark.parametrize(
    ("writer", "form"),
    [(w, f) for w in WRITERS for f in ARRAY_FORMS | (CELL_FORMS if w != "npz" else {})],
)
def test_every_form_gives_the_same_network(through, writer, form):
    assert same_network(through(writer, (ARRAY_FORMS | CELL_FORMS)[form]), NETWORK)


@every_writer
def test_a_single_bare_matrix(through, writer):
    assert same_network(
        through(writer, {"Phi": DENSE[0], "y": Y[0]}), check_network(DENSE[:1], Y[:1])
    )


@pytest.mark.parametrize("writer", ["v7", "v7.3"])
@pytest.mark.parametrize("rows", [(1, 7, 3), (1,), (5,), (1, 1)])
def test_devices_of_any_size_keep_their_shape(through, writer, rows):
    Phi, y = [DENSE[0, :M] + 1 for M in rows], [Y[0, :M] for M in rows]
    assert same_network(through(writer, {"Phi": cells(Phi), "y": cells(y)}), check_network(Phi, y))


@pytest.mark.parametrize("name", ["cells_sparse", "array_3d", "single_precision_rows"])
@pytest.mark.parametrize("method", METHODS)
def test_files_written_by_octave(name, method):
    truth = json.loads((DATA / "truth.json").read_text())
    result = METHODS[method](*data(mvcpr.load(DATA / f"{name}.mat")))
    assert result.support.tolist() == truth["support"]
    assert mvcpr.relative_error(result.views, np.array(truth["views"])).max() < 1e-5


@pytest.mark.parametrize(("name", "message"), [("octave_text", "-v7")])
def test_octave_files_that_cannot_be_used(name, message):
    with pytest.raises(ValueError, match=message):
        mvcpr.load(DATA / f"{name}.mat")


@every_writer
@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"A": DENSE, "y": Y}, r"no variable Phi.*holds.*A \(4 x 7 x 9"),
        ({"Phi": DENSE}, "no variable y"),
        ({"Phi": np.ones((4, 5, 5)), "y": np.ones((4, 5))}, "axes of Phi are ambiguous"),
        ({"Phi": DENSE, "y": Y[:, :5]}, "neither as M x N x I"),
        ({"Phi": DENSE, "y": Y + 1j}, "device 0: the measurement vector is complex"),
        ({"PHI": DENSE, "phi": DENSE, "y": Y}, "could both be Phi"),
        ({"Phi": DENSE, "y": Y, "groups": [1, 2]}, "there are 4 devices"),
        ({"Phi": DENSE, "y": Y, "mvcpr_format": 2}, "format version"),
    ],
)
def test_unusable_variables_are_explained(through, writer, variables, message):
    with pytest.raises(ValueError, match=message):
        through(writer, variables)


def test_a_square_y_is_ambiguous(through):
    with pytest.raises(ValueError, match="axes of y are ambiguous"):
        through("v7", {"Phi": np.ones((4, 9, 4)), "y": np.ones((4, 4))})


def test_two_candidate_structs_are_named(through):
    run = {"Phi": DENSE, "y": Y}
    with pytest.raises(ValueError, match="several structs hold Phi and y: a, b"):
        through("v7", {"a": run, "b": run})


@every_writer
@pytest.mark.parametrize("share", [0.02, 0.5, 0.97])
def test_truncated_files(tmp_path, writer, share):
    WRITERS[writer](path := tmp_path / "data.mat", ARRAY_FORMS["NumPy order"])
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        mvcpr.load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"1,2,3\n", "neither .mat"),
        (pickle.dumps({}), "pickle"),
        (b"\x93NUMPY\x01", "single .npy"),
    ],
)
def test_other_formats(tmp_path, content, message):
    (path := tmp_path / "data.mat").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        mvcpr.load(path)


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def test_pickles_are_never_loaded(through):
    with pytest.raises(ValueError, match="pickles are never loaded"):
        through("npz", {"Phi": cells([Tripwire()]), "y": Y})
    assert same_network(
        through("npz", ARRAY_FORMS["NumPy order"] | {"note": cells([Tripwire()])}), NETWORK
    )


@every_writer
def test_the_size_limit(through, writer):
    with pytest.raises(ValueError, match="the limit is 100,000"):
        through(writer, {"Phi": np.zeros((200, 200)), "y": np.zeros(200)}, max_bytes=1e5)


def test_a_declared_size_is_refused_before_it_is_expanded(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        archive.writestr("Phi.npy", header.getvalue())
    packed = zlib.compress(struct.pack("<II", 14, 4 * 10**9) + bytes(64))
    (tmp_path / "b").write_bytes(
        b"MATLAB 5.0".ljust(124) + b"\x00\x01IM" + struct.pack("<II", 15, len(packed)) + packed
    )
    save_v73(tmp_path / "c", {"y": Y})
    with h5py.File(tmp_path / "c", "a") as file:
        file.create_dataset("Phi", (10**6, 10**6), "f8", chunks=(10, 10))
    for name in "abc":
        with pytest.raises(ValueError, match=r"declares [\d,]+ bytes"):
            mvcpr.load(tmp_path / name)


def test_a_sparse_y_counts_at_its_full_size(through):
    tall = sparse.csc_array((10**9, 1))
    with pytest.raises(ValueError, match="declares 8,000,000,000 bytes"):
        through("v7", {"Phi": tall, "y": tall})


def test_links_to_other_files_are_not_followed(tmp_path):
    save_v73(tmp_path / "other", {"Phi": DENSE})
    save_v73(tmp_path / "data", {"y": Y})
    with h5py.File(tmp_path / "data", "a") as file:
        file["Phi"] = h5py.ExternalLink(tmp_path / "other", "Phi")
    with pytest.raises(ValueError, match="not followed"):
        mvcpr.load(tmp_path / "data")


@pytest.mark.parametrize("suffix", [".mat", ".npz", ".MAT"])
@pytest.mark.parametrize("rows", [(7, 7, 7, 7), (1, 7, 3), (5,), (1,)])
@pytest.mark.parametrize("groups", [None, 1])
def test_round_trip(tmp_path, suffix, rows, groups):
    given = (
        [DENSE[i, :M] for i, M in enumerate(rows)],
        [Y[i, :M] for i, M in enumerate(rows)],
        groups,
    )
    mvcpr.save(path := tmp_path / f"data{suffix}", *given)
    assert same_network(mvcpr.load(path), check_network(*given))
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_save_leaves_the_old_file(tmp_path):
    mvcpr.save(path := tmp_path / "data.npz", NETWORK)
    with pytest.raises(ValueError, match="NaN"):
        mvcpr.save(path, DENSE, Y * np.nan)
    with pytest.raises(ValueError, match=r"\.mat or \.npz"):
        mvcpr.save(tmp_path / "data.csv", NETWORK)
    assert same_network(mvcpr.load(path), NETWORK)


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_format_1_still_opens(suffix):
    """These files are as version 0.1 wrote them. Never regenerate them."""
    expected = check_network([[[1, 0, 2.5], [0, -3, 0]], [[0, 0, 4]]], [[6.25, -1], [16]], [1, 0])
    assert same_network(mvcpr.load(DATA / f"network_v1{suffix}"), expected)
