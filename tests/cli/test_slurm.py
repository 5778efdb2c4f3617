"""The batch scripts, run by bash with stand-ins for SLURM. scripts/test-slurm uses the real one."""

import argparse
import os
import shlex
import signal
import sys

import pytest

from launching import ROOT
from parfem.cli import slurm
from parfem.cli.main import main
from parfem.parallel.errors import InputError
from parfem.runner.limits import signals_noted
from runs import HEAT, STEADY, summary_of, write_case

AWKWARD = 'it\'s $(touch made) `touch made`; "a" *'
STAND_INS = {
    "srun": """printf '%s\\0' "$@" >arguments
        [ "$STATUS" = wait ] || exit "$STATUS"
        trap 'sleep 0.1; exit 75' USR1
        touch started
        while :; do sleep 0.02; done""",
    "scontrol": 'echo "$@" >requeued',
}


@pytest.fixture
def submit(tmp_path, start_command):
    for name, body in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)

    def submit(script, *arguments, status=0, **env):
        env |= {"PATH": f"{tmp_path}:{os.environ['PATH']}", "STATUS": status, "SLURM_JOB_ID": 7}
        env |= {"PARFEM_LAUNCHER": None, "PARFEM_PYTHON": None}
        return start_command("bash", ROOT / "slurm" / script, *arguments, cwd=tmp_path, env=env)

    return submit


@pytest.fixture
def printed(tmp_path, capsys):
    def printed(*options, name="case.toml", text=HEAT):
        (tmp_path / name).write_text(text)
        parser = argparse.ArgumentParser()
        slurm.add_arguments(parser)
        assert slurm.run(parser.parse_args([str(tmp_path / name), *options])) == 0
        return capsys.readouterr().out

    return printed


def launched(folder):
    return (folder / "arguments").read_text().split("\0")[:-1]


def test_user_values_reach_the_run_as_text(printed, submit, tmp_path):
    name, change = f"{AWKWARD}\ntouch made\n.toml", f"define.f={AWKWARD}"
    text = printed("--set", change, "--output", f"/{AWKWARD}", "--account", AWKWARD, name=name)
    (tmp_path / "printed.sh").write_text(text)
    assert submit(tmp_path / "printed.sh").wait().returncode == 0
    assert launched(tmp_path)[1:] == [
        *(sys.executable, "-m", "parfem", "run", str(tmp_path / name)),
        *(f"--output=/{AWKWARD}", f"--set={change}", "--resume", "--need-progress"),
    ]
    assert not (tmp_path / "made").exists()
    account = next(line for line in text.splitlines() if "--account" in line)
    assert shlex.split(account) == ["#SBATCH", f"--account={AWKWARD}"]


def test_the_directives_come_before_any_command(printed):
    text = printed("--nodes", "2", "--ntasks", "64", "--time", "1-12", "--partition", "long")
    header = text.partition("\n\n")[0].splitlines()
    for option in ("nodes=2", "ntasks=64", "time=1-12", "partition=long", "signal=B:USR1@120"):
        assert f"#SBATCH --{option}" in header


@pytest.mark.parametrize("limit", ["10", "10:00", "0:10:00", "0-0:10", "0-0:10:00"])
def test_a_short_job_is_warned_a_tenth_of_its_time_ahead(printed, limit):
    assert "USR1@60\n" in printed("--time", limit)


@pytest.mark.parametrize(
    "options",
    [
        ("--partition", "a\ntouch made"),
        ("--account", "a\\"),
        ("--time", "soon"),
        ("--time", "1:00"),
        ("--nodes", "0"),
        ("--ntasks", "2", "--nodes", "4"),
        ("--launcher", "srun '"),
    ],
)
def test_bad_values_are_refused_by_name(printed, options):
    with pytest.raises(InputError, match=options[0]):
        printed(*options)


@pytest.mark.parametrize(
    ("status", "restarts", "requeued"),
    [(0, 0, False), (3, 0, False), (75, 0, True), (75, 100, False)],
)
def test_only_a_stopped_run_is_requeued(submit, tmp_path, status, restarts, requeued):
    job = submit("requeue.sh", "case.toml", status=status, SLURM_RESTART_COUNT=restarts)
    assert job.wait().returncode == status
    assert (tmp_path / "requeued").exists() == requeued


def test_a_start_without_progress_is_not_requeued(submit, tmp_path):
    done = submit("requeue.sh", "case.toml", status=76).wait()
    assert done.returncode == 75 and "no new step" in done.stderr
    assert not (tmp_path / "requeued").exists()


@pytest.mark.parallel
def test_the_status_tells_whether_a_start_kept_a_new_step(comm, shared_path):
    case = write_case(shared_path, comm=comm)
    words = [str(case), f"--output={shared_path / 'out'}", "--resume", "--quiet"]
    statuses = [main([*words, "--need-progress", f"--max-steps={n}"]) for n in (0, 2, 0)]
    assert statuses == [76, 75, 76]
    assert main([*words, "--max-steps=0"]) == 75
    assert summary_of(shared_path / "out")["steps"] == 2


def test_a_signalled_steady_run_has_made_no_progress(tmp_path):
    words = [str(write_case(tmp_path, STEADY)), f"--output={tmp_path / 'out'}", "--need-progress"]
    with signals_noted():
        signal.raise_signal(signal.SIGUSR1)
        assert main(words) == 76


@pytest.mark.parametrize(
    ("text", "options"), [(STEADY, ()), (HEAT, ("--set", "time.method=Space Time"))]
)
def test_a_case_without_steps_gets_a_plain_job(printed, submit, tmp_path, caplog, text, options):
    (tmp_path / "printed.sh").write_text(script := printed(*options, text=text))
    assert "--no-requeue" in script and "--signal" not in script
    assert "does not requeue itself" in caplog.text
    assert submit(tmp_path / "printed.sh", status=75).wait().returncode == 75
    assert "--resume" in launched(tmp_path) and not (tmp_path / "requeued").exists()


@pytest.mark.parametrize(
    ("script", "number", "requeued"),
    [
        ("requeue.sh", signal.SIGUSR1, True),
        ("requeue.sh", signal.SIGTERM, False),
        ("job.sh", signal.SIGUSR1, False),
    ],
)
def test_a_signalled_job_waits_for_its_checkpoint(submit, tmp_path, script, number, requeued):
    job = submit(script, "case.toml", status="wait")
    job.wait_until((tmp_path / "started").exists)
    job.send_signal(number)
    assert job.wait(10).returncode == 75
    assert (tmp_path / "requeued").exists() == requeued


def test_a_sweep_takes_its_tasks_value_and_never_another_sweeps_results(submit, tmp_path):
    def sweep(*values):
        return submit("sweep.sh", "a/c.toml", "define.k", *values, SLURM_ARRAY_TASK_ID=1).wait()

    assert sweep("1", AWKWARD).returncode == 0
    assert launched(tmp_path)[-3:] == [f"--set=define.k={AWKWARD}", "--output=c-1.out", "--resume"]
    (tmp_path / "c-1.out").mkdir()
    assert sweep("1", AWKWARD).returncode == 0
    assert sweep("1", "2").returncode == 2
    assert "no value for task 1" in sweep("1").stderr


def test_a_scaling_study_doubles_up_to_all_ranks(submit, tmp_path):
    assert (
        submit("scaling.sh", "c.toml", SLURM_NTASKS=6, SLURM_JOB_NUM_NODES=2).wait().returncode == 0
    )
    rows = (tmp_path / "scaling-7" / "scaling.csv").read_text().splitlines()
    assert [row.split(",")[0] for row in rows] == ["ranks", "1", "2", "4", "6"]
    assert rows[1].endswith(",1.00,1.00")
