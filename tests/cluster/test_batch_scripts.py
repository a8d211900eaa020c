"""What the submitted script does under bash, with stand-ins for distla and scontrol."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from cluster_jobs import SCRIPTS
from helpers import run_command

from distla._cluster.batch import Request, batch_script

JOB = "command: svd\ninput: X.zarr\nout: svd.zarr\n"
# It takes a moment to stop, so the script must wait for it.
STOPPABLE = """trap 'sleep 0.1; exit $ON_STOP' USR1 TERM
echo ready
while ((SECONDS < 20)); do sleep 0.02; done
echo never signalled"""


def stand_in(folder, name, body):
    (folder / name).write_text(f"#!/bin/bash\n{body}\n")
    (folder / name).chmod(0o755)


@pytest.mark.parametrize("shipped", [False, True])
@pytest.mark.parametrize(
    ("number", "restarts", "status", "requeued"),
    [
        (signal.SIGUSR1, 0, 75, True),
        (signal.SIGUSR1, 4, 75, True),
        (signal.SIGUSR1, 5, 75, False),
        (signal.SIGUSR1, 0, 0, False),  # it finished just then
        (signal.SIGUSR1, 0, 1, False),
        (signal.SIGTERM, 0, 75, False),
    ],
)
def test_only_a_warned_job_is_requeued_and_only_so_often(
    tmp_path, shipped, number, restarts, status, requeued
):
    stand_in(tmp_path, "distla", STOPPABLE)
    stand_in(tmp_path, "scontrol", 'echo "$@"')
    script = batch_script(Request(), ["distla"], "name", tmp_path)
    if shipped:
        script = (SCRIPTS / "requeue.sbatch").read_text()
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", "ON_STOP": str(status)}
    env |= {"SLURM_RESTART_COUNT": str(restarts)} if restarts else {}
    with subprocess.Popen(["bash", "-c", script], env=env, stdout=subprocess.PIPE) as shell:
        assert shell.stdout.readline() == b"ready\n"
        shell.send_signal(number)
        assert shell.stdout.read() == (b"requeue 7\n" if requeued else b"")
    assert shell.returncode == status


def test_paths_and_changes_reach_the_command_as_text(tmp_path, monkeypatch):
    folder = tmp_path / "a b'\"$(touch pwned);`touch pwned` {x} %j"
    folder.mkdir()
    (folder / "job.yaml").write_text(JOB)
    stand_in(folder, "python", "printf '%s\\n' \"$@\"")
    monkeypatch.setattr(sys, "executable", str(folder / "python"))
    change = "out=$(touch pwned)'.zarr"
    script = run_command("submit", folder / "job.yaml", "--set", change, "--dry-run").stdout
    said = subprocess.run(["bash", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert said.stdout.splitlines()[-2:] == [str(folder / "job.yaml"), f"--set={change}"]
    assert not list(tmp_path.rglob("pwned"))
    assert '{x} %%j/distla-%j.out"\n' in script


@pytest.mark.parametrize("key", ["job_name", "partition", "account", "logs", "time", "mem"])
@pytest.mark.parametrize("ending", ["\n#SBATCH --nodes=9", "\n", "\rx", "\0"])
def test_a_value_cannot_add_a_line(tmp_path, key, ending):
    (tmp_path / "job.yaml").write_text(f"{JOB}slurm:\n  {key}: {json.dumps('1' + ending)}\n")
    done = run_command("submit", tmp_path / "job.yaml", "--dry-run")
    assert (done.status, done.stdout) == (2, "")
    assert f"{key} cannot be" in done.stderr


def test_nor_can_the_job_files_own_path(tmp_path):
    path = tmp_path / "job\n#SBATCH --nodes=9\n.yaml"
    path.write_text(JOB)
    done = run_command("submit", path, "--dry-run")
    assert (done.status, done.stdout) == (2, "")
    assert "one line" in done.stderr


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (JOB + "workers: 2\nslurm:\n  nodes: 2\n", "uses every node"),
        (JOB + "rank: 0\n", "rank cannot be"),
        (JOB.replace("out: svd.zarr", ""), "where to store"),
        (JOB, "no sbatch"),
    ],
)
def test_submit_refuses_before_the_queue(tmp_path, monkeypatch, content, cause):
    monkeypatch.setenv("PATH", str(tmp_path))
    (tmp_path / "job.yaml").write_text(content)
    done = run_command("submit", tmp_path / "job.yaml")
    assert done.status == 2
    assert cause in done.stderr


@pytest.mark.parametrize(("limit", "seconds"), [(None, 120), ("1:00:00", 120), ("4", 60)])
def test_the_warning_leaves_a_short_job_time_to_work(limit, seconds):
    script = batch_script(Request(time=limit), ["distla"], "name", Path("/logs"))
    assert f"#SBATCH --signal=B:USR1@{seconds}\n" in script
