"""``distla run`` and ``distla submit``."""

from __future__ import annotations

import inspect
import sys
from pathlib import Path
from typing import Annotated, Any

from distla._cli import flags, operations
from distla._cli.job_file import read_job
from distla._cluster import slurm
from distla._cluster.batch import batch_script
from distla._cluster.placement import Placement, route
from distla._errors import InputError, InputWarning, warn
from distla._options import Help, parameters_of

_JOB = flags.positional("job", "A YAML file with the command, its input and its options.")
_SET = inspect.Parameter(
    "set",
    inspect.Parameter.KEYWORD_ONLY,
    default=None,
    annotation=Annotated[list[str], Help("KEY=VALUE, in place of the file's value. Repeatable.")],
)
_OVERWRITE = flags.switch(
    "overwrite", "Replace the distla result at out, once the new one is whole."
)
_DRY_RUN = flags.switch("dry_run", "Print the script, and do not submit it.")


def _run(values: dict[str, Any]) -> None:
    plan, json = values.pop("plan", False), values.pop("json", False)
    job = read_job(values.pop("job"), values.pop("set", ()), **values)
    operations.perform(job.command, job.options, plan, json)


def _submit(values: dict[str, Any]) -> None:
    changes = [*values.get("set", ()), *(["overwrite=true"] if values.get("overwrite") else [])]
    job = read_job(values["job"], changes)
    # What the job would fail on at once is found now, not after hours in the queue.
    way = route(operations.split_placement(job.options)[0], allocated=True)
    if way != "allocation" and (job.slurm.nodes or 1) > 1:
        raise InputError(
            f"The job asks Slurm for {job.slurm.nodes} nodes, but would run elsewhere or on one. "
            "Remove workers, memory, scheduler and cluster from it: it then uses every node."
        )
    if job.options.get("out") is None:
        raise InputError(f"{job.path} does not say where to store the result. Add 'out: PATH'.")

    command = [sys.executable, "-P", "-m", "distla", "run", str(job.path)]
    command += [f"--set={change}" for change in changes]
    logs = Path(job.slurm.logs or job.path.parent)
    script = batch_script(job.slurm, command, f"distla-{job.command}", logs)
    if values.get("dry_run"):
        sys.stdout.write(script)
        return
    slurm.executable("sbatch")
    source = job.options["input"]
    if "://" not in source and not Path(source).exists():  # the nodes may see more than this host
        warn(f"There is no {source} here. The job fails unless its nodes have it.", InputWarning)
    try:
        logs.mkdir(parents=True, exist_ok=True)  # without it Slurm fails the job, silently
    except OSError as error:
        raise InputError(f"Cannot make the log folder {logs}: {error.strerror}.") from None
    number = slurm.call("sbatch", "--parsable", script=script).strip().partition(";")[0]
    print(f"Submitted batch job {number}")
    print(f"Its log will be {logs / f'distla-{number}.out'}", file=sys.stderr)


run = flags.command(
    _run,
    "Run a job file. In a Slurm allocation, it uses every node.",
    {
        None: [_JOB, _SET, _OVERWRITE, flags.PLAN, flags.JSON],
        "Where to run, in place of the file's choice": parameters_of(Placement, {}),
    },
)
submit = flags.command(
    _submit,
    "Submit a job file to Slurm. The job requeues itself before its time limit.",
    {None: [_JOB, _SET, _OVERWRITE, _DRY_RUN]},
)
