"""The shipped scripts and job files on Debian's Slurm, across hosts with their own addresses."""

import contextlib
import json
import os
import re
import signal
import stat
import subprocess
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from cluster_jobs import LONG, POWER_STEPS, SCRIPTS, checked_svd, job_folder, passes_saved
from private_slurm import ADDRESSES, NODES, private_slurm, until

pytestmark = [pytest.mark.slurm, pytest.mark.netns]

HOSTILE = 'it\'s a "job" $(touch pwned) `touch pwned`; 100%j #SBATCH -N9'


@pytest.fixture(scope="module")
def running_slurm():
    with private_slurm() as slurm:
        yield slurm


@pytest.fixture
def slurm(running_slurm):
    yield running_slurm
    if left := running_slurm.output("squeue", "--noheader", "--format=%A").split():
        running_slurm.run("scancel", *left)
    running_slurm.drain()


@pytest.fixture
def folder(tmp_path):
    return job_folder(tmp_path)


def workers_on(slurm, node):
    forked = slurm.processes(node, "forkserver")
    return [process for process in forked if process.parent() in forked]


def await_midway(out):
    def is_midway():
        for log in out.parent.glob("*.out"):
            assert "distla: error" not in log.read_text()
        return passes_saved(out) >= 3

    until(is_midway, "three passes", pause=0.02)


@contextlib.contextmanager
def paused(processes):
    for process in processes:
        process.suspend()
    try:
        yield
    finally:
        for process in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.resume()


def signal_midway(slurm, out, number, *command):
    """Hold the command midway until Slurm's signal has reached it. Return its saved passes."""
    await_midway(out)
    [main] = [
        process
        for node in NODES
        for process in slurm.processes(node, " run ")
        if "python" in process.exe()
    ]
    with paused([main]):
        saved = passes_saved(out)
        slurm.output(*command)

        def delivered():
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                status = Path(f"/proc/{main.pid}/status").read_text()
                pending = int(re.search(r"ShdPnd:\s*(\w+)", status)[1], 16)
                return pending >> (number - 1) & 1 or "(stopped)" not in status
            return True

        until(delivered, "the signal")
    return saved


def finish(slurm, job, log):
    slurm.drain()
    assert slurm.job(job)["JobState"] == "COMPLETED", log.read_text()


def assert_nothing_left(slurm, folder):
    for host in ADDRESSES:
        until(lambda host=host: not slurm.processes(host, "python"), f"{host} to be quiet", 30)
    assert not list(folder.glob(".distla-cluster-*"))


# A client in a process of its own, on the login host. It prints what became of each attempt.
KNOCK = """
import json, pathlib, sys
from distributed import Client, Security
from distla._cluster.credentials import job_folder, security_in

address, keys = sys.argv[1], pathlib.Path(sys.argv[2])
def knock(address, security):
    try:
        with Client(address, security=security, timeout=timeout) as client:
            return len(client.nthreads())
    except OSError:
        return "refused"

with job_folder() as other:
    # This one trusts the scheduler, so it is the scheduler that must refuse.
    impostor = security_in(other)
    impostor.tls_ca_file = str(keys / "certificate.pem")
    timeout = 1
    answers = {
        "no TLS": knock("tcp://" + address, Security()),
        "another job's key": knock("tls://" + address, impostor),
    }
timeout = 30
print(json.dumps(answers | {"this job's key": knock("tls://" + address, security_in(keys))}))
"""


@pytest.fixture(scope="module")
def three_hosts(running_slurm, tmp_path_factory):
    """One run of many-nodes.sbatch, and what could be seen of it midway."""
    slurm, folder = running_slurm, job_folder(tmp_path_factory.mktemp("three"))
    job = slurm.sbatch(SCRIPTS / "many-nodes.sbatch", "svd.yaml", *LONG, cwd=folder)
    await_midway(folder / "svd.zarr")
    workers = {node: workers_on(slurm, node) for node in NODES}
    with paused([worker for node in NODES for worker in workers[node]]):
        [keys] = folder.glob(".distla-cluster-*")
        scheduler = json.loads((keys / "orders.json").read_text())["scheduler"]
        address = scheduler.removeprefix("tls://")
        seen = SimpleNamespace(
            folder=folder,
            workers=workers,
            scheduler=scheduler,
            modes={path.name: stat.S_IMODE(path.stat().st_mode) for path in keys.iterdir()},
            folder_mode=stat.S_IMODE(keys.stat().st_mode),
            ports={node: slurm.listening(node) for node in NODES},
            scratch={n: list(slurm.root.glob(f"local-{n}/.distla-scratch-*")) for n in NODES},
            knocks=slurm.output("python", "-c", KNOCK, address, keys, cwd=slurm.root),
        )
    finish(slurm, job, folder / f"slurm-{job}.out")
    return seen


def test_sbatch_gives_the_right_factors_with_workers_on_three_hosts(three_hosts):
    report = checked_svd(three_hosts.folder / "svd.zarr", 5)
    assert (list(report.hosts), report.workers) == (NODES, 6)
    assert [len(workers) for workers in three_hosts.workers.values()] == [2, 2, 2]


def test_a_client_without_the_jobs_credentials_is_refused(three_hosts):
    expected = {"no TLS": "refused", "another job's key": "refused", "this job's key": 6}
    assert json.loads(three_hosts.knocks) == expected


def test_credentials_are_the_owners_alone(three_hosts):
    assert three_hosts.folder_mode == 0o700
    assert "key.pem" in three_hosts.modes
    assert set(three_hosts.modes.values()) == {0o600}


def test_only_tls_ports_face_the_network(three_hosts):
    assert three_hosts.scheduler.startswith(f"tls://{ADDRESSES['n1']}:")
    for node, ports in three_hosts.ports.items():
        outside = [port.rpartition(":")[0] for port in ports if not port.startswith("127.0.0.1:")]
        # Two workers, their nannies, and on the first node the scheduler: no HTTP among them.
        assert outside == [ADDRESSES[node]] * (5 if node == "n1" else 4)


def test_scratch_is_on_each_node_and_everything_is_removed(three_hosts, slurm):
    assert_nothing_left(slurm, three_hosts.folder)
    for [scratch] in three_hosts.scratch.values():
        assert not scratch.exists()


def test_a_host_cut_off_midway_costs_under_a_minute(slurm, folder):
    job = slurm.sbatch(SCRIPTS / "many-nodes.sbatch", "svd.yaml", *LONG, cwd=folder)
    out, log = folder / "svd.zarr", folder / f"slurm-{job}.out"
    await_midway(out)
    with contextlib.ExitStack() as outage:
        with paused(workers_on(slurm, "n3")):
            outage.enter_context(slurm.cut_off("n3"))
            saved = passes_saved(out)
        until(lambda: passes_saved(out) > saved + 1, "the job to go on without n3", 60)
        until(lambda: "Stored in" in log.read_text(), "the result")
    finish(slurm, job, log)
    lost = re.findall(r"Lost the worker at tls://([\d.]+):\d+ \((.*?)\)", log.read_text())
    assert set(lost) <= {(ADDRESSES["n3"], "n3-0"), (ADDRESSES["n3"], "n3-1")}
    # The job may go on without a late worker, and end before that one's connection times out.
    named = re.findall(rf"tls://{ADDRESSES['n3']}:(\d+) (?:on |\()n3", log.read_text())
    assert len(set(named)) == 2
    assert checked_svd(out, 5).passes == POWER_STEPS + 2
    assert_nothing_left(slurm, folder)


def test_a_job_warned_of_its_time_limit_requeues_itself_and_resumes(slurm, folder):
    job = slurm.sbatch(SCRIPTS / "requeue.sbatch", "svd.yaml", *LONG, cwd=folder)
    out, log = folder / "svd.zarr", folder / f"slurm-{job}.out"
    # What --signal=B:USR1 does. Slurm looks at time limits only twice a minute.
    saved = signal_midway(slurm, out, signal.SIGUSR1, "scancel", "--batch", "--signal=USR1", job)
    until(lambda: slurm.job(job)["JobState"] == "PENDING", "the requeue", pause=0.2)
    info = slurm.output("distla", "info", out, "--json")
    assert json.loads(info)["passes_done"] >= saved
    slurm.output("scontrol", "update", f"JobId={job}", "StartTime=now")  # not two minutes from now
    finish(slurm, job, log)
    assert slurm.job(job)["Restarts"] == "1"
    report = checked_svd(out, 5)
    assert saved <= report.resumed_passes < report.passes
    assert_nothing_left(slurm, folder)


def test_a_preempted_job_stops_in_its_grace_time_and_requeues(slurm, folder):
    endless = ["--set=power_iterations=2000", "--set=slurm.nodes=1", "--set=slurm.nodelist=n1"]
    job = slurm.output("distla", "submit", "svd.yaml", *LONG, *endless, cwd=folder).split()[-1]
    await_midway(folder / "svd.zarr")
    slurm.sbatch("--partition=urgent", "--nodelist=n1", "--exclusive", "--wrap=true", cwd=folder)
    until(lambda: slurm.job(job)["JobState"] in ("PENDING", "FAILED"), "the end", 60, 0.2)
    log = (folder / f"distla-{job}.out").read_text()
    assert slurm.job(job)["Restarts"] == "1", log
    assert "distla: stopped" in log and "was preempted" in log and "Lost" not in log
    assert_nothing_left(slurm, folder)


def test_two_steps_at_once_each_keep_to_their_share(slurm, folder):
    step = "srun -n1 --exact --mem=1G distla run svd.yaml --set out={}.zarr &"
    wrap = f"--wrap={step.format('a')} {step.format('b')} wait"
    job = slurm.sbatch("--nodes=1", "--ntasks=2", "--mem=4G", wrap, cwd=folder)
    log = folder / f"slurm-{job}.out"
    finish(slurm, job, log)
    assert [checked_svd(folder / name).workers for name in ("a.zarr", "b.zarr")] == [1, 1]
    assert log.read_text().count("uses 1 of the job's 2 CPUs") == 2
    assert log.read_text().count("with 624 MB or more each") == 2  # of the step's 1 GiB


def test_a_job_submitted_from_a_step_is_not_taken_for_a_step(slurm, folder):
    code = "from distla._machine import is_own_step; print(is_own_step())"
    inner = ["sbatch", "--output=log", f"--wrap=python -c '{code}'"]
    slurm.output("srun", "-n1", *inner, cwd=folder)
    slurm.drain()
    assert (folder / "log").read_text() == "False\n"


def test_ctrl_c_stops_a_command_on_the_login_node_and_its_jobs(slurm, folder):
    (folder / "profile.yaml").write_text("cores: 1\nmemory: 1GB\n")
    words = ["svd.yaml", *LONG, "--set=power_iterations=2000", "--cluster=profile.yaml"]
    options = {"cwd": folder, "stderr": subprocess.PIPE, "start_new_session": True}
    with slurm.popen("distla", "run", *words, **options) as command:
        try:
            await_midway(folder / "svd.zarr")
        finally:
            os.killpg(command.pid, signal.SIGINT)
        said = command.stderr.read()
    assert command.returncode == 75
    assert said.splitlines()[-1].startswith("distla: stopped:") and "Traceback" not in said
    slurm.drain()
    assert_nothing_left(slurm, folder)


def test_submit_runs_on_every_node_and_names_stay_text(slurm, tmp_path):
    folder = job_folder(tmp_path / HOSTILE)
    name = HOSTILE + " \\"
    with open(folder / "svd.yaml", "a") as file:
        file.write(f"  job_name: {json.dumps(name)}\n")
    job = slurm.output("distla", "submit", folder / "svd.yaml", cwd=tmp_path).split()[-1]
    finish(slurm, job, folder / f"distla-{job}.out")
    assert len(checked_svd(folder / "svd.zarr").hosts) == 2
    assert f"JobName={name}\n" in slurm.output("scontrol", "show", "job", job)
    assert "Stored in" in (folder / f"distla-{job}.out").read_text()
    assert not list(tmp_path.rglob("pwned"))


def test_scancel_stops_a_submitted_job_for_good(slurm, folder):
    job = slurm.output("distla", "submit", "svd.yaml", *LONG, cwd=folder).split()[-1]
    saved = signal_midway(slurm, folder / "svd.zarr", signal.SIGTERM, "scancel", job)
    slurm.drain()
    state = slurm.job(job)
    assert (state["JobState"], state["Restarts"], state["ExitCode"]) == ("CANCELLED", "0", "75:0")
    assert passes_saved(folder / "svd.zarr") >= saved
    assert_nothing_left(slurm, folder)


def test_a_warning_that_reaches_only_the_workers_stops_the_job(slurm, folder):
    endless = "--set=power_iterations=2000"
    job = slurm.sbatch(SCRIPTS / "one-node.sbatch", "svd.yaml", *LONG, endless, cwd=folder)
    await_midway(folder / "svd.zarr")
    slurm.output("scancel", "--signal=USR1", job)
    slurm.drain()
    assert slurm.job(job)["ExitCode"] == "75:0"
    assert_nothing_left(slurm, folder)


def test_dask_jobqueue_runs_on_every_node_and_names_stay_text(slurm, tmp_path):
    folder = job_folder(tmp_path / HOSTILE)
    with open(folder / "slurm-cluster.yaml", "a") as file:
        file.write(f"job_name: {json.dumps(HOSTILE)}\nlog_directory: logs\n")
    slurm.output("distla", "run", "svd.yaml", "--cluster", "slurm-cluster.yaml", cwd=folder)
    report = checked_svd(folder / "svd.zarr")
    assert (len(report.hosts), report.workers) == (2, 4)
    slurm.drain()
    assert len(list(folder.glob("logs/distla-workers-*.out"))) == 2
    assert not list(tmp_path.rglob("pwned"))
    assert_nothing_left(slurm, folder)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("queue: absent", "invalid partition"),
        ("python: /no/such/python", "/no/such/python: No such file"),
    ],
)
def test_dask_jobqueue_says_why_no_worker_came(slurm, folder, line, cause):
    with open(folder / "slurm-cluster.yaml", "a") as file:
        file.write(line + "\n")
    done = slurm.run("distla", "run", "svd.yaml", "--cluster", "slurm-cluster.yaml", cwd=folder)
    assert done.returncode == 1
    assert cause in done.stderr
    assert bool(list(folder.glob("distla-workers-*.out"))) == line.startswith("python")
    assert_nothing_left(slurm, folder)


def test_one_node_and_an_array_over_ranks(slurm, folder):
    job = slurm.sbatch(SCRIPTS / "one-node.sbatch", "svd.yaml", cwd=folder)
    slurm.sbatch(SCRIPTS / "ranks-array.sbatch", "svd.yaml", cwd=folder)
    finish(slurm, job, folder / f"slurm-{job}.out")
    report = checked_svd(folder / "svd.zarr")
    assert (len(report.hosts), report.workers) == (1, 2)
    for rank in (5, 10):
        checked_svd(folder / f"rank-{rank}.zarr", rank)


# The worker is killed and comes back; then the program is killed with its cluster still up.
PROGRAM = """
import os, signal, time, distla

with distla.slurm_allocation() as client:
    [worker] = client.scheduler_info()["workers"].values()
    print(worker["nthreads"], worker["memory_limit"], worker["host"], flush=True)
    [pid] = client.run(os.getpid).values()
    os.kill(pid, signal.SIGKILL)
    while client.submit(os.getpid, pure=False).result() == pid:
        time.sleep(0.1)
    distla.svd("X.zarr", tol=1e-3, out="svd.zarr")
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_the_context_manager_in_a_one_task_allocation(slurm, folder):
    (folder / "program.py").write_text(PROGRAM)
    # The allocation outlives the program, so it is not Slurm that cleans up.
    wrap = "--wrap=python program.py; touch ended; sleep 600"
    job = slurm.sbatch("--ntasks=1", "--mem=1000M", wrap, cwd=folder)
    until((folder / "ended").exists, "the program")
    threads, memory, host = (folder / f"slurm-{job}.out").read_text().split()[:3]
    assert (threads, host) == ("1", "127.0.0.1")
    assert 500e6 < int(memory) < 1000 * 2**20
    assert checked_svd(folder / "svd.zarr").workers == 1
    assert_nothing_left(slurm, folder)


@pytest.mark.parametrize(("asked", "megabytes"), [([], 1000), (["--mem=0"], 2048)])
def test_memory_is_known_where_no_variable_gives_it(slurm, asked, megabytes):
    program = "from distla._cluster.slurm import memory_granted; print(*memory_granted())"
    said = slurm.output("salloc", "--ntasks=1", *asked, "python", "-c", program)
    assert said == f"0 {megabytes * 2**20}"


def test_nodes_that_cannot_see_the_folder_are_named(slurm, folder):
    run = f"--wrap=distla run {folder}/svd.yaml"
    local = f"--chdir={slurm.root}/local"
    job = slurm.sbatch("--nodes=2", local, f"--output={folder}/log", run, cwd=folder)
    slurm.drain()
    assert slurm.job(job)["ExitCode"] == "1:0"
    assert re.search(r"n\d cannot read the job's credentials", (folder / "log").read_text())
    assert_nothing_left(slurm, folder)
