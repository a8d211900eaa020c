"""Where a job runs: a local cluster, an existing one, or Slurm."""
