# distla run qr-local.yaml    on two worker processes of this machine
command: qr
input: X.zarr
out: qr.zarr
workers: 2
memory: 2GB  # each
