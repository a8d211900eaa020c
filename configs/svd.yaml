# distla run svd.yaml       here, or on all nodes of the Slurm job that runs it
# distla submit svd.yaml    as a new Slurm job, sized by the slurm section
# Paths start from this file's folder.
command: svd
input: X.zarr
out: svd.zarr
tol: 1e-3

slurm:
  nodes: 2
  cpus_per_task: 2  # on each node
  mem: 4G           # on each node
  time: 1:00:00
  requeues: 5
  # partition: batch
  # account: my-project
  # setup: [module load python]
