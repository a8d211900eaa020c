# A cluster profile, for a login node:
#   distla svd X.zarr --tol 1e-3 --out svd.zarr --cluster slurm-cluster.yaml
jobs: 2
cores: 2      # of each job
memory: 4GiB  # of each job
walltime: 1:00:00
# queue: batch
# account: my-project
# interface: ib0
# job_script_prologue: [module load python]
