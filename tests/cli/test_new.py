"""`parfem new` hands out every example whole, and loses nothing."""

from pathlib import Path

import pytest

from parfem.cli.main import main

EXAMPLES = Path(__file__).parents[2] / "examples"
INPUTS = {
    "cylinder.toml": ["meshes/channel.msh"],
    "heated-part.toml": ["power.csv"],
    "l-shape.toml": ["meshes/l-shape.msh"],
    "reaction.toml": ["meshes/disc.msh"],
    "time_loop.py": ["meshes/disc.msh"],
}
FILES = sorted(path.name for kind in ("*.toml", "*.py") for path in EXAMPLES.glob(kind))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_list_describes_every_example(capsys):
    assert main(["new"]) == 0
    listed = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines()[1:])
    assert sorted(listed) == sorted(name.removesuffix(".toml") for name in FILES)
    assert all(text[0].isupper() and text.endswith(".") for text in listed.values())


@pytest.mark.parametrize("name", FILES)
def test_an_example_comes_with_its_inputs(name):
    assert main(["new", Path(name).stem]) == 0
    written = {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    assert written == {f: (EXAMPLES / f).read_bytes() for f in [name, *INPUTS.get(name, [])]}


def test_an_edited_file_is_kept(capsys):
    Path("power.csv").write_text("mine")
    assert main(["new", "heated-part"]) == 2
    assert "power.csv exists already" in capsys.readouterr().err
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


def test_a_misspelt_name_gets_the_nearest(capsys):
    assert main(["new", "time-loop"]) == 2
    assert "did you mean time_loop?" in capsys.readouterr().err
