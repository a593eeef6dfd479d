import pytest

import civa_jax

FAST = {"solver": "quasi-newton", "init": "references"}


@pytest.fixture(scope="session")
def noisy():
    return civa_jax.simulate_scans(n_subjects=10, n_volumes=100, voxel_size=8)


@pytest.fixture(scope="session")
def plain(noisy):
    return civa_jax.fit_series(noisy.series, noisy.references, **FAST)


@pytest.fixture(scope="session")
def refined(noisy):
    return civa_jax.fit_series(noisy.series, noisy.references, refine=True, **FAST)
