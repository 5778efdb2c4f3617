"""An older matplotlib behind ours, as Debian's is once ParaView has brought it in."""

import os
import sys

# What Debian's matplotlib-nspkg.pth does when Python starts.
SEIZE = """
import sys, types
sys.modules["mpl_toolkits"] = types.ModuleType("mpl_toolkits")
sys.modules["mpl_toolkits"].__path__ = [sys.argv[1]]
"""


def test_pictures_take_the_toolkits_of_their_own_matplotlib(tmp_path, start_command):
    (tmp_path / "mplot3d.py").write_text("import matplotlib.tri.triangulation")
    program = SEIZE + "import parfem.plotting.canvas as c; print(c.proj3d.__file__)"
    done = start_command(sys.executable, "-c", program, tmp_path).wait()
    assert (done.returncode, done.stderr) == (0, "")
    assert "mplot3d/proj3d.py" in done.stdout


def test_the_doctor_notices_packages_that_are_gone(tmp_path, start_command):
    for name in ("cycler", "meshio"):
        (tmp_path / f"{name}.py").write_text(f"raise ImportError('no {name} any more')")
    env = {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    done = start_command(sys.executable, "-m", "parfem", "doctor", env=env).wait()
    assert done.returncode == 2
    assert "FAULT: matplotlib does not load (no cycler any more)" in done.stdout
    assert "FAULT: meshio does not load" in done.stdout
