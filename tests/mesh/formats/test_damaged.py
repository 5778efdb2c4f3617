"""Whatever happens to a file, reading it gives a mesh or an InputError that names it."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import mesh_files
from mesh_files import PLATE, TRIANGLES, describe, gmsh_plate, put
from parfem.mesh.read import read_mesh
from parfem.parallel.errors import InputError

SAMPLES = {
    "text-2.msh": gmsh_plate(),
    "text-4.msh": gmsh_plate(version="4.1"),
    "binary-2.msh": gmsh_plate(binary=True),
    "binary-4.msh": gmsh_plate(version="4.1", binary=True),
    "a.inp": mesh_files.ABAQUS_PLATE.encode(),
    "a.mesh": mesh_files.MEDIT_PLATE.encode(),
    "a.bdf": mesh_files.NASTRAN_PLATE.encode(),
    "a.xml": mesh_files.DOLFIN_PLATE.encode(),
    "a.xdmf": mesh_files.XDMF_PLATE.encode(),
}
# Decks have no closing mark, so a cut between two cards leaves a valid deck.
OPEN_ENDED = ("a.inp", "a.bdf", "a.mesh")
ODD_WORDS = [
    b"",
    b"0",
    b"-1",
    b"7",
    b"1e400",
    b"1e-300",
    b"nan",
    b"0.5",
    b"9" * 12,
    b"9" * 30,
    b"*",
]


@pytest.fixture(scope="module", params=[*SAMPLES, "a.exo", "a.med"])
def sample(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("damaged") / request.param
    if path.name == "a.exo":
        mesh_files.exodus(path, PLATE, "TRI3", TRIANGLES, {"floor": [(1, 1)]})
    elif path.name == "a.med":
        mesh_files.med_plate(path)
    return path, SAMPLES.get(path.name) or path.read_bytes()


def outcome(path, data):
    try:
        return describe(put(path, data))
    except InputError as error:
        assert path.name in str(error)
        return None


@given(share=st.floats(0, 0.98))
def test_a_truncated_file_is_refused(sample, share):
    path, data = sample
    found = outcome(path, data[: int(share * len(data))])
    assert found is None or (path.name in OPEN_ENDED and found["cells"] <= 4)


@settings(max_examples=40)
@given(data=st.data())
def test_a_damaged_file_gives_a_mesh_or_a_message(sample, data):
    path, whole = sample
    if path.suffix == ".med":
        # HDF5's own structures are for its library to guard; ours are the arrays in them.
        places = [
            found.span() for found in re.finditer(rb"(?<=\0{7})[\1-\6](?=\0{7}[\1-\6])", whole)
        ]
        start, end = data.draw(st.sampled_from(places))
        word = data.draw(st.binary(min_size=1, max_size=1))
    elif b"\0" in whole:
        start = data.draw(st.integers(0, len(whole) - 1))
        word = data.draw(st.binary(min_size=1, max_size=4))
        end = start + len(word)
    else:
        start, end = data.draw(
            st.sampled_from([m.span() for m in re.finditer(rb"[\w.]+|\n", whole)])
        )
        word = data.draw(st.sampled_from(ODD_WORDS))
    found = outcome(path, whole[:start] + word + whole[end:])
    assert found is None or 0 < found["measure"] < float("inf")


@pytest.mark.parallel
def test_a_truncated_file_stops_all_ranks(shared_path):
    for name, data in SAMPLES.items():
        with pytest.raises(InputError, match=name):
            read_mesh(put(shared_path / name, data[: len(data) // 4], MPI.COMM_WORLD))
