"""The matrix and the jobs that the cluster tests run."""

import shutil
from pathlib import Path

import numpy as np
import zarr
from helpers import orthogonality_loss, planted, relative_error

import distla

REPOSITORY = Path(__file__).parents[2]
SCRIPTS = REPOSITORY / "workflows" / "slurm"
VALUES = 0.7 ** np.arange(60)
#: Large enough to be cut into a block for each of six workers.
A = planted(36_000, 60, VALUES, np.float64, 0)

#: Turns the shipped job into one of many short passes, which a test can catch midway.
POWER_STEPS = 20
LONG = ["--set=tol=", "--set=rank=5", "--set=method=subspace"]
LONG += [f"--set=power_iterations={POWER_STEPS}"]


def job_folder(folder):
    """A user's folder: copies of the shipped job files and profile, and the matrix."""
    shutil.copytree(REPOSITORY / "configs", folder, dirs_exist_ok=True)
    zarr.create_array(folder / "X.zarr", data=A, chunks=(1500, 60))
    return folder


def passes_saved(out):
    return len(list(out.glob(".distla/pass-*.npz")))


def checked_svd(out, rank=None):
    """The report of the stored SVD, whose factors are right for ``rank`` or for tol 1e-3."""
    result = distla.load(out)
    U, s, Vh = (np.asarray(factor) for factor in result)
    error = relative_error(A, (U * s) @ Vh)
    if rank is None:
        assert error <= 1e-3
    else:
        assert len(s) == rank
    np.testing.assert_allclose(s, VALUES[: len(s)], rtol=1e-2)
    best = np.linalg.norm(VALUES[len(s) :]) / np.linalg.norm(VALUES)
    np.testing.assert_allclose([error, result.report.error], best, rtol=1e-2)
    assert orthogonality_loss(U) < 1e-10
    return result.report
