import gzip

import numpy as np
import pytest

import distla
from workflows.examples import fashion_mnist

pytestmark = pytest.mark.skipif(
    not fashion_mnist.DEBIAN.exists(), reason="Debian's dataset-fashion-mnist is not installed"
)
LEAST_RANKS = {0.3: 21, 0.2: 90, 0.1: 319, 0.05: 528}


def test_the_workflow_gives_the_published_values(tmp_path):
    found = fashion_mnist.main(tmp_path)
    assert found["ranks"] == LEAST_RANKS
    np.testing.assert_allclose(found["values"], [655951.768, 227433.942, 147898.874], atol=1e-3)
    assert found["components"] == 187


def test_block_krylov_comes_near_the_least_rank():
    pixels = np.frombuffer(gzip.decompress(fashion_mnist.DEBIAN.read_bytes()), np.uint8, offset=16)
    report = distla.svd(pixels.reshape(-1, 784), tol=0.2, method="krylov", seed=0).report
    assert report.error <= 0.2 and 90 <= report.rank <= 1.05 * 90 + 2 and report.passes <= 7
