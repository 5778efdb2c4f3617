"""Which words of a command line are PETSc's."""

from parfem.startup.petsc_arguments import split_arguments


def test_petsc_options_are_told_from_ours():
    words = "-ts_monitor a.toml -pc_type lu --set time.end=1 -snes_atol -1 -log_view --quiet"
    assert split_arguments(words.split()) == (
        ["a.toml", "--set", "time.end=1", "--quiet"],
        ["-ts_monitor", "-pc_type", "lu", "-snes_atol", "-1", "-log_view"],
    )
