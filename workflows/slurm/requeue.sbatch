#!/bin/bash
# sbatch requeue.sbatch job.yaml
# For a job longer than the time limit: it goes back in the queue, and resumes from its checkpoint.
# `distla submit` writes a script like this one.
#SBATCH --job-name=distla
#SBATCH --nodes=2
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=1:00:00
#SBATCH --open-mode=append
#SBATCH --no-kill
#SBATCH --requeue
#SBATCH --signal=B:USR1@120

# Slurm warns this shell alone of the time limit. distla stops with a checkpoint.
trap 'warned=1 woken=1; kill -USR1 $!' USR1
trap 'warned= woken=1; kill -TERM $!' TERM
distla run "$@" &
while woken=; wait $!; status=$?; [[ $woken ]]; do :; done

# 75 means stopped, and 138 warned before it had started. scancel gives no warning.
if [[ $warned ]] && ((status == 75 || status == 138)); then
    if ((${SLURM_RESTART_COUNT:-0} < 5)); then
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Out of time, and of requeues. Submit the job again to go on." >&2
    fi
fi
exit "$status"
