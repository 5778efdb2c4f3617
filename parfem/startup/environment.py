"""What the launcher says of this process, and the settings that libraries read as they load."""

import os

OPEN_MPI = "Open MPI's mpirun"
# The variables that hold the number of processes and this one's rank, innermost launcher first.
_LAUNCHERS = (
    (OPEN_MPI, "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("an MPICH or PMI launcher", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launcher() -> tuple[str, int, int]:
    """Who started this process, how many it started, and which of them this is."""
    for name, size_variable, rank_variable in _LAUNCHERS:
        size, rank = os.environ.get(size_variable, ""), os.environ.get(rank_variable, "")
        in_shell = name == "srun" and "SLURM_PTY_PORT" in os.environ
        if size.isdecimal() and rank.isdecimal() and not in_shell:
            return name, int(size), int(rank)
    return "", 1, 0


def set_defaults() -> None:
    """Set what the user has not. Call this before numpy, MPI and h5py are imported."""
    environment = os.environ
    # The ranks fill the cores. OpenBLAS and MKL follow this variable too.
    environment.setdefault("OMP_NUM_THREADS", "1")
    # Scotch's threads would spin against the other ranks for seconds, and cut anew in each run.
    environment.setdefault("SCOTCH_PTHREAD_NUMBER", "1")
    # Debian's h5py otherwise takes its serial build, unless mpirun started it.
    environment.setdefault("H5PY_ALWAYS_USE_MPI", "1")

    name, size, _ = launcher()
    alone = not name and not any(key.startswith(("PMIX_RANK", "PMI_")) for key in environment)
    if alone:
        environment.setdefault("OMPI_MCA_ess_singleton_isolated", "1")  # no helper daemon
    one_node = alone or environment.get("OMPI_COMM_WORLD_LOCAL_SIZE") == str(size)
    if one_node and not {"OMPI_MCA_pml", "OMPI_MCA_btl", "OMPI_MCA_mtl"} & environment.keys():
        # Open MPI would spend 0.2 s in looking for network cards that one node has no use for.
        environment.update(OMPI_MCA_pml="ob1", OMPI_MCA_btl="self,vader")
