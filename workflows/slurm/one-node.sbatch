#!/bin/bash
# sbatch one-node.sbatch job.yaml
# distla starts a worker for each CPU. Have it on PATH when you submit.
#SBATCH --job-name=distla
#SBATCH --nodes=1
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=1:00:00

exec distla run "$@"
