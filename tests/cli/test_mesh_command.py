import argparse
import json
import math

import pytest
from pytest import approx

from mesh_files import ABAQUS_PLATE, CUBE, gmsh, gmsh_plate, put, sizes
from parfem.cli import mesh
from parfem.parallel.errors import InputError

KITE = gmsh(
    [(0, 0, 0), (4, -1, 0), (8, 0, 0), (4, 1, 0)],
    [(2, [1], (1, 2, 3)), (2, [1], (1, 3, 4)), (1, [2], (1, 2))],
    [(2, 1, "kite"), (1, 2, "leading edge")],
)


@pytest.fixture
def command(comm, capsys):
    """What all ranks together print."""

    def command(*words):
        parser = argparse.ArgumentParser()
        mesh.add_arguments(parser)
        assert mesh.run(parser.parse_args(list(map(str, words)))) == 0
        return "".join(comm.allgather(capsys.readouterr().out))

    return command


@pytest.mark.parallel
def test_the_description_lists_sizes_parts_and_quality(comm, shared_path, command):
    shown = command(put(shared_path / "a.msh", gmsh_plate(), comm))
    shown += command(put(shared_path / "a.inp", ABAQUS_PLATE, comm))
    lines = [" ".join(line.split()) for line in shown.splitlines()]
    assert lines.count("boundary length 6") == 2
    assert {
        "cells 4 (triangle, order 1)",
        "region côté gauche 1 area 1",
        "boundary joint 5 length 1, of which 1 interior",
        "point pin 9 points 1",
        "node set Floor vertices 3, boundary length 2",
        "smallest angle 45 degrees",
        "40 to 50 4 " + "#" * 40,
        "1 45 1.73 0.666667, 0.333333",
    } <= set(lines)


def test_the_program_prints_json_once_and_exits_2_on_damage(tmp_path, launch):
    path = put(tmp_path / "a.msh", gmsh_plate())
    done = launch(3, "-m", "parfem", "mesh", path, "--json")
    assert (done.returncode, json.loads(done.stdout)["measure"]) == (0, approx(2))
    done = launch(3, "-m", "parfem", "mesh", put(path, gmsh_plate()[:-30]))
    assert (done.returncode, done.stderr.count("cut short")) == (2, 1)
    assert "Traceback" not in done.stderr


@pytest.mark.parallel
def test_convert_and_improve(comm, shared_path, command):
    source, target = put(shared_path / "a.msh", KITE, comm), shared_path / "b.xdmf"
    found = json.loads(command(source, "--convert", target, "--improve", "--json"))
    assert found["converted"]["flips"] == 1
    assert found["converted"]["smallest_angle_before"] == approx(math.degrees(math.atan(1 / 4)))
    again = json.loads(command(target, "--json"))
    assert again["quality"]["smallest_angle"] == approx(2 * math.degrees(math.atan(1 / 4)))
    assert sizes(again, "regions") | sizes(again) == approx({"kite": 8, "leading edge": 17**0.5})


@pytest.mark.parallel
def test_converting_replaces_nothing_unasked(comm, shared_path, command):
    source, target = put(shared_path / "a.msh", KITE, comm), shared_path / "b.xdmf"
    cube = put(shared_path / "c.msh", gmsh(CUBE, [(5, [], range(1, 9))]), comm)
    assert "Wrote" in command(source, "--convert", target)
    for words, message in [
        ((source, "--convert", target), "add --overwrite"),
        ((target, "--convert", target, "--overwrite"), "which it reads"),
        ((source, "--convert", shared_path / "b.vtu"), r"must end in \.xdmf"),
        ((source, "--convert", shared_path / "no" / "b.xdmf"), "cannot write"),
        ((source, "--improve"), "add --convert"),
        ((cube, "--convert", target, "--overwrite", "--improve"), "straight triangles"),
    ]:
        with pytest.raises(InputError, match=message):
            command(*words)
    assert "volume" in command(cube, "--convert", target, "--overwrite")
    assert {path.name for path in shared_path.iterdir()} == {"a.msh", "b.xdmf", "b.h5", "c.msh"}


def test_a_decks_sets_are_listed_in_capitals_too(tmp_path, command):
    deck = put(tmp_path / "a.inp", ABAQUS_PLATE + "\n*ELSET, ELSET=Eall\n1\n")
    listed = {part["name"]: part for part in json.loads(command(deck, "--json"))["regions"]}
    assert listed["EALL"] == listed["Eall"] | {"name": "EALL", "same_as": "Eall"}
