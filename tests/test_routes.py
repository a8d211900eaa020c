"""The planner's choice of route, the record of it, and the memory that it plans for."""

import itertools
import tracemalloc
import warnings

import dask
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import zarr
from helpers import gaussian, planted, run_command, to_zarr
from numpy.testing import assert_allclose
from test_pca import stop_in

import distla
from distla._planning import cost
from distla._planning.low_rank import LowRank
from distla._tuning import TUNING


def laplacian(side):
    """Of a square grid, and its singular values."""
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    each = 2 - 2 * np.cos(np.arange(1, side + 1) * np.pi / (side + 1))
    return scipy.sparse.kronsum(line, line, "csr"), np.sort(np.add.outer(each, each), None)[::-1]


def test_slow_convergence_is_no_reason_for_a_dense_eigenproblem():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((10_000, 6000), density=0.01, rng=rng, dtype="f4", format="csr")
    with warnings.catch_warnings(action="ignore", category=distla.AccuracyWarning):
        report = distla.pca(X, 10).report
    assert report.method == "krylov" and report.passes > 7


def test_a_power_network_stays_with_krylov(shared_data):
    (path,) = shared_data.rglob("bcspwr10.mtx*")
    assert distla.svd(path, 10).report.method == "krylov"


def test_genotypes_of_a_thousand_people_go_direct(shared_data):
    path = shared_data / "genotypes/hm3.bed"
    report = distla.pca(path, 20, prepare="binomial").report
    assert (report.method, report.passes) == ("direct", 2)
    for operation, dtype, cores in itertools.product((distla.svd, distla.pca), "fd", (1, 2, 64)):
        with dask.config.set(num_workers=cores):
            assert distla.plan(operation, np.empty((957, 14_079), dtype), 20).method == "direct"


def test_a_short_side_that_is_small_goes_direct_even_if_sparse():
    X = scipy.sparse.random_array((50_000, 300), density=0.1, rng=0, format="csr")
    assert distla.plan(distla.pca, X, 50).method == "direct"


def test_krylov_restarts_and_keeps_to_its_plan():
    A, values = laplacian(120)
    plan = distla.plan(distla.svd, A, 10)
    tracemalloc.start()
    try:
        result = distla.svd(A, 10)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    widths = [entry["width"] for entry in result.report.history if "width" in entry]
    assert (np.diff(widths) < 0).any()
    assert_allclose(result.s, values[:10], 0.01)
    assert peak <= plan.memory - TUNING.baseline_bytes
    assert plan.passes[0] <= result.report.passes <= plan.passes[1]


@pytest.mark.parametrize(
    ("dtype", "top", "tol"),
    [("f4", 1, 1e-4), ("c16", 1, 1e-4), ("f4", 500, None), ("f8", 1e9, None), ("c16", 1e9, None)],
)
def test_a_restart_loses_no_accuracy(monkeypatch, dtype, top, tol):
    """A large first value calls for a finer precision, or for the stable pass."""
    monkeypatch.setattr(TUNING, "unrestarted_bytes", 0)
    monkeypatch.setattr("distla._linalg.low_rank.schedule._MOST_BLOCKS", 0)
    values = np.append(top, np.linspace(0.9, 0.1, 299))
    A = planted(600, 300, values, dtype)
    result = distla.svd(A, 5, method="krylov", residual_tol=tol)
    widths = [entry["width"] for entry in result.report.history if "width" in entry]
    assert max(widths) <= 80 and (np.diff(widths) < 0).any()
    assert_allclose(result.s, values[:5], tol or 0.01)


@pytest.mark.parametrize(("first", "later"), [(np.inf, 0.0), (0.0, np.inf)])
def test_a_resume_keeps_the_route_though_the_costs_have_changed(
    monkeypatch, tmp_path, first, later
):
    A = planted(600, 300, 0.8 ** np.arange(300))
    monkeypatch.setattr(cost, "direct", lambda *_: first)
    with pytest.raises(KeyboardInterrupt):
        distla.svd(A, 5, out=tmp_path / "out", progress=stop_in(2))
    monkeypatch.setattr(cost, "direct", lambda *_: later)
    result = distla.svd(A, 5, out=tmp_path / "out")
    assert (result.report.method, result.report.resumed_passes) == (
        "krylov" if first else "direct",
        1,
    )
    assert_allclose(result.s, scipy.linalg.svdvals(A)[:5], 0.01)


def test_it_switches_when_finishing_is_dearer(monkeypatch):
    A, costs = gaussian(600, 300), iter([np.inf] * 4)
    monkeypatch.setattr(cost, "direct", lambda *_: next(costs, 0.0))
    result = distla.svd(A, 5)
    labels = [entry["label"] for entry in result.report.history]
    assert result.report.method == "direct" and "power step" in labels[0]
    assert_allclose(result.s, scipy.linalg.svdvals(A)[:5], 1e-10)


def test_the_forecast_tells_a_slow_decay_from_a_flat_spectrum():
    from distla._linalg.low_rank.convergence import passes_to_converge

    # The errors of real runs, which took 2, 3 and 12 more reads.
    assert [passes_to_converge(e) for e in ([4e3, 46], [7.9e3, 150])] == [2, 3]
    assert passes_to_converge([5.1e4, 1.3e4]) >= 12


@pytest.mark.parametrize(
    ("excesses", "switches"),
    [
        ([(6e3, 1.5e3), (106, 520)], False),
        ([(6e3, 1.29e4), (109, 2380)], False),
        ([(8.57e3, 5.08e4), (140, 1.28e4)], True),
    ],
)
def test_two_reads_tell_log_counts_from_a_flat_spectrum(excesses, switches):
    """The errors of real runs, which took 5, 5 and 12 more reads. Direct cost as much as 9."""
    from distla._linalg.low_rank.stopping import StoppingRule

    rule = StoppingRule(basis=None, target=None, accuracy=None, krylov_block=None)
    rule._excesses = excesses
    assert (rule.passes_left >= 9) == switches


def test_a_tolerance_that_is_met_is_not_handed_to_the_direct_route(monkeypatch):
    """The direct route costs as much as a read and a half, from the second read on."""
    A, reads = planted(3000, 1200, np.arange(1, 1201) ** -0.5), iter([10**6])
    monkeypatch.setattr(LowRank, "choose", lambda *_: "krylov")
    monkeypatch.setattr(cost, "krylov", lambda *given: given[5])
    monkeypatch.setattr(cost, "direct", lambda *_: next(reads, 1.5))
    report = distla.svd(A, tol=0.56, seed=0).report
    assert (report.method, report.passes) == ("krylov", 4)


def test_the_plan_of_a_job_that_will_be_refused_says_so(tmp_path):
    path = tmp_path / "A.zarr"
    to_zarr(path, np.ones((1, 1)))
    zarr.open_array(path).resize((400_000, 300_000))
    plan = distla.plan(distla.svd, path)
    assert not plan.fits and "does not fit" in plan.note
    done = run_command("svd", path, "--out", tmp_path / "out", "--plan")
    assert done.status == 2 and "does not fit" in done.stderr and "memory" in done.stdout
    with pytest.raises(distla.InputError, match="does not fit"):
        distla.svd(path)


def test_a_cluster_does_not_hide_what_the_caller_needs(monkeypatch, client):
    A = scipy.sparse.eye_array(200_000, format="csr")
    plan = distla.plan(distla.svd, A, 2, client=client)
    assert plan.fits and plan.caller_memory > 200_000 * 8 * 8
    monkeypatch.setattr("distla._planning.plan.machine_memory", lambda: plan.caller_memory - 1)
    with pytest.raises(distla.InputError, match="calling process"):
        distla.svd(A, 2, client=client)


def test_more_memory_never_gets_a_job_refused(tmp_path):
    path = tmp_path / "A.zarr"
    zarr.create_array(path, shape=(2_000_000, 2000), chunks=(4000, 2000), dtype="f8")
    job = ("svd", path, "--rank", 400, "--workers", 1, "--plan", "--json", "--memory")
    plans = [run_command(*job, f"{size}MB").json for size in range(600, 1500, 100)]
    assert all(plan["fits"] for plan in plans)
    assert (plans[0]["method"], plans[-1]["method"]) == ("krylov", "direct")
