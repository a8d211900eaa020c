"""SVD and PCA of real images, through the command.

The data is the 60,000 training images of Fashion-MNIST (Zalando Research, MIT licence), as
Debian ships it: apt-get install dataset-fashion-mnist.

    python workflows/examples/fashion_mnist.py FOLDER [train-images-idx3-ubyte.gz]
"""

import gzip
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import zarr

DEBIAN = Path("/usr/share/datasets/fashion-mnist/train-images-idx3-ubyte.gz")
TOLERANCES = (0.3, 0.2, 0.1, 0.05)


def distla(*words: object) -> dict[str, Any]:
    """Run the command, and return its report."""
    print("$ distla", *words, flush=True)
    command = [sys.executable, "-m", "distla", *map(str, words), "--overwrite", "--json"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main(folder: Path, source: Path = DEBIAN) -> dict[str, Any]:
    if not source.exists():
        sys.exit(f"{source} is missing. Install Debian's dataset-fashion-mnist, or give the file.")
    pixels = np.frombuffer(gzip.decompress(source.read_bytes()), np.uint8, offset=16)
    images = folder / "images.zarr"
    zarr.create_array(
        images,
        data=pixels.reshape(-1, 28, 28),
        chunks=(5000, 28, 28),
        dimension_names=("image", "y", "x"),
        overwrite=True,
    )

    ranks = {}
    for tol in TOLERANCES:
        report = distla("svd", images, "--tol", tol, "--out", folder / "svd.zarr")
        ranks[tol] = report["rank"]
        print(f"rank {report['rank']}, error {report['error']:.5f}, {report['passes']} reads")
    values = np.asarray(zarr.open_array(folder / "svd.zarr/s")[:3])
    print("largest singular values:", *(f"{value:.3f}" for value in values))

    components = distla("pca", images, "--variance", 0.95, "--out", folder / "pca.zarr")["rank"]
    print(f"{components} components explain 95% of the variance.")
    print(f"Each is a 28×28 image in {folder / 'pca.zarr/components'}.")
    return {"ranks": ranks, "values": values, "components": components}


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 3:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
