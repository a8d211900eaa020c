import importlib
import pickle
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from helpers import gaussian, planted, to_zarr
from sklearn import decomposition
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import distla
from distla.estimators import PCA, TruncatedSVD

both = pytest.mark.parametrize("kind", [PCA, TruncatedSVD])
FITTED = ("components_", "singular_values_", "explained_variance_", "explained_variance_ratio_")


def data(m=200, n=20):
    return planted(m, n, 50 * 0.7 ** np.arange(min(m, n))) + gaussian(1, n, seed=4)


@both
def test_scikit_learns_checks(kind):
    results = check_estimator(kind(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("shape", [(200, 20), (20, 200)])
@pytest.mark.parametrize("options", [{"n_components": 5}, {"n_components": 0.9, "whiten": True}])
def test_pca_is_scikit_learns(shape, options):
    X = data(*shape)
    ours, theirs = PCA(**options), decomposition.PCA(**options, svd_solver="full")
    scores = theirs.fit_transform(X)
    np.testing.assert_allclose(ours.fit_transform(X), scores, atol=1e-9)
    for name in (*FITTED, "mean_", "noise_variance_", "n_components_", "n_samples_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-10)
    np.testing.assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores))
    np.testing.assert_allclose(ours.get_covariance(), theirs.get_covariance(), atol=1e-9)
    assert ours.score(X) == pytest.approx(theirs.score(X))
    assert ours.score(da.from_array(X, 50)) == pytest.approx(theirs.score(X))


@pytest.mark.parametrize("n_components", [None, 0, "mle"])
def test_other_ways_to_give_the_rank(n_components):
    X = planted(200, 10, [50, 40, 30]) + 0.1 * gaussian(200, 10, seed=9)
    ours, theirs = (k(n_components).fit(X) for k in (PCA, decomposition.PCA))
    assert ours.n_components_ == theirs.n_components_
    assert ours.noise_variance_ == pytest.approx(theirs.noise_variance_)
    np.testing.assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-9)


@pytest.mark.parametrize("shape", [(200, 20), (20, 200)])
def test_truncated_svd_is_scikit_learns(shape):
    X = data(*shape)
    ours, theirs = TruncatedSVD(5), decomposition.TruncatedSVD(5, algorithm="arpack")
    scores = theirs.fit_transform(X)
    np.testing.assert_allclose(ours.fit_transform(X), scores, atol=1e-9)
    for name in FITTED:
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-10)
    np.testing.assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores))


def test_truncated_svd_takes_a_fraction_and_whitens():
    model = TruncatedSVD(0.95, whiten=True)
    np.testing.assert_allclose(model.fit_transform(data()).std(axis=0), 1)
    assert (
        model.explained_variance_ratio_[:-1].sum() < 0.95 <= model.explained_variance_ratio_.sum()
    )


@both
def test_every_kind_of_input(kind, tmp_path):
    X = data()
    model = kind(3, whiten=True)
    expected, path = model.fit_transform(X), to_zarr(tmp_path / "X.zarr", X, (64, 7))
    lazy, frame = da.from_array(X, (64, 7)), pd.DataFrame(X).add_prefix("x")
    in_memory = [X.tolist(), frame, scipy.sparse.csr_matrix(X), scipy.sparse.coo_array(X)]
    out_of_core = [path, zarr.open_array(path), lazy, lazy[lazy[:, 0] < np.inf]]
    out_of_core += [lazy.map_blocks(scipy.sparse.csr_array), dd.from_pandas(frame, 3)]
    for sources, gives in ((in_memory, np.ndarray), (out_of_core, da.Array)):
        for source in sources:
            for scores in (model.fit_transform(source), model.transform(source)):
                assert isinstance(scores, gives)
                np.testing.assert_allclose(np.asarray(scores), expected, atol=1e-9)
            assert isinstance(model.components_, np.ndarray) and model.n_features_in_ == 20
    assert list(model.feature_names_in_) == list(frame)
    scores = pickle.loads(pickle.dumps(model.fit(path))).transform(lazy)
    assert scores.chunks[0] == lazy.chunks[0]
    assert isinstance(model.inverse_transform(scores), da.Array)
    with pytest.raises(ValueError, match="expecting 20 features"):
        model.transform(lazy[:, 1:])


def test_a_huge_mean_does_not_cancel_the_scores():
    X = data() + 1e10
    model = PCA(3).fit(X)
    for form in (np.asarray, scipy.sparse.csr_array):
        scores = model.transform(form(X))
        np.testing.assert_allclose(scores, (X - model.mean_) @ model.components_.T, atol=1e-11)


@both
def test_in_a_pipeline(kind):
    X = pd.DataFrame(data()).add_prefix("x")
    y, name = X["x0"] > X["x0"].median(), kind.__name__.lower()
    pipeline = make_pipeline(StandardScaler(), kind(), LogisticRegression())
    search = GridSearchCV(
        pipeline.set_output(transform="pandas"), {f"{name}__n_components": [1, 8]}, cv=2
    )
    assert search.fit(X, y).best_score_ > 0.9
    steps = search.best_estimator_[:2]
    for scores in (steps.transform(X), steps.fit_transform(X)):
        assert list(scores) == [f"{name}{i}" for i in range(8)]


def test_dask_mls_parameters_are_accepted():
    X = da.from_array(data(), (50, -1))
    expected = np.linalg.svd(data(), compute_uv=False)[:3]
    np.testing.assert_allclose(
        TruncatedSVD(3, "tsqr", compute=False).fit(X).singular_values_, expected
    )
    assert PCA(3, svd_solver="tsqr", iterated_power=0).fit(X).report_.method == "direct"
    with pytest.raises(distla.InputError, match="n_components=21 must be at most"):
        PCA(21).fit(X)


def test_without_scikit_learn_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "distla.estimators")
    with pytest.raises(ImportError, match=r"needs scikit-learn.*\[sklearn\]"):
        importlib.import_module("distla.estimators")
