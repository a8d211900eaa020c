"""PCA of a sparse count matrix in an ``.h5ad`` file, which is never made dense.

The data is synthetic: Poisson counts for cells of three types, each with 20 marker genes.

    python workflows/examples/cell_counts_pca.py FOLDER   # needs the extra xarray, and anndata
"""

import sys
from pathlib import Path

import anndata
import numpy as np
import scipy.sparse

import distla

TYPES, MARKERS = "ABC", 20


def make_counts(path: Path, cells: int, genes: int) -> np.ndarray:
    """Write the synthetic counts, with their logarithms as a layer. Returns each cell's type."""
    rng = np.random.default_rng(0)
    types, rates = rng.integers(len(TYPES), size=cells), np.full((len(TYPES), genes), 0.05)
    for k in range(len(TYPES)):
        rates[k, k * MARKERS : (k + 1) * MARKERS] = 2.0
    batches = np.array_split(types, 1 + cells // 2000)
    counts = scipy.sparse.vstack(
        [scipy.sparse.csr_matrix(rng.poisson(rates[batch]), dtype=np.float32) for batch in batches]
    )
    data = anndata.AnnData(counts, layers={"log1p": counts.log1p()})
    markers = [f"marker-{kind}{i}" for kind in TYPES for i in range(MARKERS)]
    data.var_names = markers + [f"gene-{i}" for i in range(len(markers), genes)]
    data.obs_names = [f"cell-{i}" for i in range(cells)]
    data.write_h5ad(path)
    return types


def main(folder: Path, cells: int = 20_000, genes: int = 2000) -> tuple[float, list[str]]:
    folder.mkdir(parents=True, exist_ok=True)
    path, out = folder / "synthetic-cells.h5ad", folder / "pca.zarr"
    types = make_counts(path, cells, genes)

    result = distla.pca(path, 2, key="layers/log1p", seed=0, out=out, overwrite=True)
    loadings = result.to_xarray().components[0]  # labelled by gene

    leading = list(map(str, loadings.sortby(-abs(loadings))["var"].values[:10]))
    scores = np.asarray(result.scores)
    centres = np.array([scores[types == k].mean(axis=0) for k in range(len(TYPES))])
    nearest = np.linalg.norm(scores[:, None] - centres, axis=2).argmin(axis=1)
    separated = float((nearest == types).mean())
    print(f"In two components, {separated:.1%} of the synthetic cells lie nearest their own type.")
    print("The genes that weigh most in the first:", ", ".join(leading))
    print(f"For the spectrum and the error: distla report {out} --html report.html")
    return separated, leading


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "cell-counts"))
