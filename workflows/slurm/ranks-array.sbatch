#!/bin/bash
# sbatch --array=10,20,50 ranks-array.sbatch job.yaml
# One job for each rank, stored in rank-10.zarr, rank-20.zarr and so on.
#SBATCH --job-name=distla
#SBATCH --array=5,10
#SBATCH --nodes=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=1:00:00

rank=$SLURM_ARRAY_TASK_ID
# "tol=" drops the file's tolerance, under which the rank would be only a cap.
exec distla run "$@" --set "rank=$rank" --set tol= --set "out=rank-$rank.zarr"
