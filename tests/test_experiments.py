"""Each experiment at a reduced size, and the finding that its picture shows."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import distla

pytest.importorskip("matplotlib")


def run(name, folder, *sizes, draw=()):
    path = Path(__file__).parents[1] / "workflows" / "experiments" / f"{name}.py"
    experiment = SimpleNamespace(**runpy.run_path(str(path)))
    found = experiment.measure(*sizes)
    experiment.draw(found, *draw).savefig(folder / "picture.png", dpi=30)
    assert (folder / "picture.png").read_bytes().startswith(b"\x89PNG")
    return found


def test_error_against_rank(tmp_path):
    ranks = [1, 4, 10]
    errors = run("error_against_rank", tmp_path, 64, ranks, draw=[ranks])
    ratios = {
        title: {name: curve / curves["SVD (optimal)"] for name, curve in curves.items()}
        for title, curves in errors.items()
    }
    for of_matrix in ratios.values():
        assert min(map(min, of_matrix.values())) > 1 - 1e-9
        assert of_matrix["Subspace iteration"].max() < 1.5
    kahan, gks, _, uniform = ratios.values()
    assert kahan["LAPACK's pivoted QR"].min() > 4 and kahan["ALORA, pivoted QR"].max() < 2
    assert gks["Pivoted QR"][-1] > 2
    assert uniform["ALORA, pivoted QR"].max() < 1.4 < 2 < uniform["Pivoted QR"][0]
    # On Shaw the centroid can waste its rank, but never more than that.
    s = np.linalg.svd(distla.gallery.shaw(64), compute_uv=False)
    wasted = errors["Shaw"]["ALORA, subspace"] / (s[np.array(ranks) - 1] / s[0])
    assert wasted.max() == pytest.approx(1, abs=1e-6)


def test_orthogonality_against_condition(tmp_path):
    points = run("orthogonality_against_condition", tmp_path, 2000, 16, [1, 1e3, 1e6, 1e11, 1e14])
    for method in "tsqr", "randomized_cholesky":
        assert len(points[method]) == 5
        assert all(p.loss < 1e-14 and p.residual < 2e-15 and not p.warned for p in points[method])
    assert [(p.condition, p.warned) for p in points["cholesky"]] == [
        (1, False),
        (1e3, True),
        (1e6, True),
    ]
    for point in points["cholesky"]:
        assert 0.003 < point.loss / (np.finfo(float).eps * point.condition**2) < 30


def test_error_against_reads(tmp_path):
    for curves in run("error_against_reads", tmp_path, 400, 200, 10, 5).values():
        assert list(curves["krylov"]) == list(curves["subspace"]) == [2, 3, 4, 5]
        assert 30 * curves["krylov"][5] < curves["subspace"][5] < curves["blocked"][5]
        for curve in curves.values():
            assert (np.diff(list(curve.values())) < 0).all()
