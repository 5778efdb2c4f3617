"""Make the virtual environment on top of a Python that has MPI and PETSc, and fill it.

scripts/setup runs `create FOLDER` with that Python. With the new one it runs `survey`, then
`install [EXTRA...]`, and `try` if the environment was there before.
"""

import importlib.metadata
import importlib.util
import os
import re
import shlex
import shutil
import site
import subprocess
import sys
import sysconfig
import tomllib
import venv
from pathlib import Path
from typing import NoReturn

from launch import mpi_environment
from stack import add_debian_petsc

ROOT = Path(__file__).resolve().parents[2]
# Built against the machine's MPI and each other, so pip must never replace them. It does not even
# see Debian's parallel h5py, and would hide it behind a serial one.
BINDINGS = ("numpy", "mpi4py", "petsc4py", "h5py")
NEEDED = (
    *("h5py", "basix", "ffcx.compiler", "meshio", "pydantic.main", "rich.progress"),
    *("matplotlib.figure", "mpl_toolkits.mplot3d"),
)


def say(message: str) -> None:
    print(f"parfem: {message}", file=sys.stderr, flush=True)


def refuse(message: str) -> NoReturn:
    say(message)
    sys.exit(2)


def location(module: str) -> Path | None:
    spec = importlib.util.find_spec(module)
    return Path(spec.origin).parent if spec and spec.origin else None


def create(folder: Path) -> None:
    add_debian_petsc()
    with_pip = location("ensurepip") is not None
    if not with_pip and location("pip") is None:
        refuse(f"{sys.executable} has no pip. On Debian or Ubuntu, install python3-venv.")
    venv.create(folder, system_site_packages=True, symlinks=True, with_pip=with_pip)
    python = folder / "bin" / "python"

    # A venv made from a venv inherits from the first Python, not from the one in between.
    inherited = site.getsitepackages([sys.prefix]) if sys.prefix != sys.base_prefix else []
    bindings = [path for path in map(location, BINDINGS) if path]
    lines = [str(ROOT)]
    lines += [
        f"import site; site.addsitedir({path!r})" for path in inherited if Path(path).is_dir()
    ]
    lines += [str(location("petsc4py").parent)]
    # mpi4py's wheels look for MPI in the running environment, and then take the system's.
    own_mpi = sorted(Path(sys.prefix, "lib").glob("libmpi.so.*")) if sys.prefix != "/usr" else []
    if own_mpi:
        lines += [f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(own_mpi[0])!r})"]
    packages = sysconfig.get_path("purelib", "venv", {"base": str(folder)})
    Path(packages, "parfem.pth").write_text("\n".join(lines) + "\n")

    command = folder / "bin" / "parfem"
    command.write_text(f'#!/bin/sh\nexec {shlex.quote(str(python))} -P -m parfem "$@"\n')
    command.chmod(0o755)

    launcher = find_launcher(python)
    (folder / "parfem-state" / "mpiexec").write_text(launcher or "mpiexec")
    needs = [*bindings, sysconfig.get_path("stdlib"), *filter(None, [launcher])]
    (folder / "parfem-state" / "needs").write_text("".join(f"{path}\n" for path in needs))


def find_launcher(python: Path) -> str | None:
    """The launcher that joins two ranks of this Python into one job."""
    beside = str(Path(sys.executable).with_name("mpiexec"))
    names = [os.environ.get("PARFEM_MPIEXEC", ""), beside, "mpiexec", "mpirun"]
    names += ["mpiexec.openmpi", "mpiexec.mpich"]
    found = list(dict.fromkeys(filter(None, map(shutil.which, names))))
    program = "from mpi4py import MPI; raise SystemExit(MPI.COMM_WORLD.size != 2)"
    for launcher in found:
        command = [launcher, "-n", "2", str(python), "-c", program]
        try:
            subprocess.run(
                command, env=mpi_environment(2), capture_output=True, timeout=60, check=True
            )
        except (subprocess.SubprocessError, OSError):
            continue
        return launcher
    say("no mpiexec here started two ranks of this Python. Name the right one in PARFEM_MPIEXEC.")
    return found[0] if found else None


def survey() -> None:
    """List the folders outside this environment that it takes packages from, or would."""
    folders = [*sys.path[1:], *site.getsitepackages([sys.base_prefix]), site.getusersitepackages()]
    outside = [path for path in dict.fromkeys(folders) if not Path(path).is_relative_to(sys.prefix)]
    listed = "".join(f"{path}\n" for path in outside if Path(path) != ROOT)
    Path(sys.prefix, "parfem-state", "surroundings").write_text(listed)


def try_imports() -> None:
    """Exit with the reason if a package that pip takes to be there does not load."""
    importlib.import_module("mpi4py").rc.initialize = False
    for module in NEEDED:
        try:
            importlib.import_module(module)
        except Exception as error:
            sys.exit(f"parfem: {module} no longer loads: {error}")


def claim_toolkits() -> None:
    """Debian's matplotlib would put its mpl_toolkits in place of those of the one in here."""
    packages = Path(sysconfig.get_path("purelib"))
    line = "import mpl_toolkits\n" if (packages / "mpl_toolkits").is_dir() else ""
    (packages / "parfem-toolkits.pth").write_text(line)  # read before the system's folders count


def install(extras: list[str]) -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = list(project["dependencies"])
    for extra in extras:
        wanted += project["optional-dependencies"][extra]
    present = {name for name in BINDINGS if location(name)}
    wanted = [line for line in wanted if re.split(r"[^\w.-]", line)[0] not in present]
    held = f"numpy=={importlib.metadata.version('numpy')}"

    say(f"installing Python packages, where missing: {' '.join(wanted)}")
    command = [sys.executable, "-P", "-m", "pip", "install", "--disable-pip-version-check"]
    command += ["--quiet", "--no-warn-conflicts", "--prefer-binary", held, *wanted]
    # pip keeps the set-up's lock, in case it outlives a set-up that is killed.
    pip = subprocess.run(command, close_fds=False, stderr=subprocess.PIPE, text=True)
    if pip.returncode < 0:
        sys.exit(128 - pip.returncode)
    if pip.returncode:
        print(pip.stderr, end="", file=sys.stderr)
        refuse("pip failed, for the reason above. Set up once where pip can reach its index.")
    claim_toolkits()


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["create", folder]:
            create(Path(folder))
        case ["survey"]:
            survey()
        case ["install", *extras]:
            install(extras)
        case ["try"]:
            try_imports()
