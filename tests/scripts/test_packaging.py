"""What the wheel will hold. scripts/test-package builds and installs it."""

import tomllib

from launching import ROOT


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {path.parent.relative_to(ROOT) for path in (ROOT / "parfem").rglob("*.py")}
    assert {".".join(folder.parts) for folder in folders} <= set(listed)
