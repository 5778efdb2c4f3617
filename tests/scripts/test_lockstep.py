"""The test suite itself: a failure on one rank is neither lost nor a hang."""

import shutil

from launching import ROOT

TESTS = """
import lockstep, pytest

@pytest.mark.parallel
def test_fails_on_the_last_rank(comm):
    assert comm.rank < comm.size - 1

@pytest.mark.parallel
def test_leaves_the_others_waiting(comm):
    lockstep.GRACE_SECONDS = 0.2
    assert comm.rank != 1
    comm.Barrier()
"""


def test_a_failure_on_one_rank_ends_the_run_and_is_reported(launch, tmp_path):
    shutil.copy(ROOT / "tests" / "conftest.py", tmp_path)
    (tmp_path / "test_faults.py").write_text(TESTS)
    done = launch(3, "-m", "pytest", "-v", "--color=no", cwd=tmp_path)
    assert done.returncode != 0
    assert done.stdout.count("test_fails_on_the_last_rank FAILED") == 1
    assert "test_leaves_the_others_waiting failed on rank 1" in done.stderr
