#!/bin/bash
# sbatch --nodes=8 many-nodes.sbatch job.yaml
# distla starts workers on every node, so there is no srun here. Have it on PATH when you submit.
#SBATCH --job-name=distla
#SBATCH --nodes=3
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=2
#SBATCH --mem-per-cpu=2G
#SBATCH --time=1:00:00
# Carry on if a node fails:
#SBATCH --no-kill

exec distla run "$@"
