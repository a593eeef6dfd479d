"""Simulators that draw from a key, and the model that they share with those of NumPy."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from civa_jax._support.arguments import whole_number
from civa_jax.core.libraries import EitherArray
from civa_jax.core.linalg import cholesky, unit_rows
from civa_jax.core.shapes import AnyArray, Number
from civa_jax.errors import InputError

PAPER_MU0, PAPER_MU1, N_BUMPS = 0.1, 0.2, 3
USUAL_COMPONENTS, USUAL_VOXELS = 20, 10_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data with its ground truth. It is a pytree.

    Attributes:
        x: (K, N, V), equal to ``mixing @ sources``.
        references: (N, V), standardised. Pass the first M rows to use M references. None from
            `simulate_gaussian`.
        sources: (K, N, V).
        mixing: (K, N, N).
        covariances: (N, K, K): the Σ from which `simulate_gaussian` drew the sources; else None.
    """

    x: Any
    references: Any
    sources: Any
    mixing: Any
    covariances: Any = None


def _is_known(*values: object) -> bool:
    return not any(isinstance(value, jax.core.Tracer) for value in jax.tree.leaves(values))


class HybridModel(NamedTuple):
    """The paper's sources, as weights of their independent parts, in NumPy's or JAX's arrays.

    Its Z has covariance ``(μ0 11ᵀ + (μ1 - μ0) I) ⊗ 11ᵀ + (1 - μ1) I``. That is the sum of one draw
    shared by all, one for each component and one for each source, so no NK×NK matrix is needed.
    """

    noise_share: EitherArray
    mu0: Number
    mu1: Number

    @classmethod
    def checked(cls, size: int, phi: Any, mu0: Any, mu1: Any, printed_form: bool) -> "HybridModel":
        """Return the model of `simulate_hybrid`'s arguments. Traced values are not checked."""
        xp: Any = np if _is_known(phi) else jnp
        weights = np.linspace(0.3, 0.9, size) if phi is None else xp.atleast_1d(xp.asarray(phi))
        is_outside = _is_known(phi) and not ((weights >= 0) & (weights <= 1)).all()
        if weights.shape not in ((1,), (size,)) or is_outside:
            raise InputError(f"phi must be one number or {size} numbers, each from 0 to 1.")
        if np.ndim(mu0) or np.ndim(mu1) or (_is_known(mu0, mu1) and not 0 <= mu0 <= mu1 <= 1):
            raise InputError(f"mu0 is {mu0} and mu1 is {mu1}; they need 0 ≤ mu0 ≤ mu1 ≤ 1.")
        return cls((weights**2 if printed_form else weights)[:, None], mu0, mu1)

    def common(
        self, references: EitherArray, of_all: EitherArray, of_component: EitherArray, xp: Any
    ) -> EitherArray:
        """Return the (N, V) part that all subjects share, from (1, V) and (N, V) noise."""
        noise = xp.sqrt(self.mu0) * of_all + xp.sqrt(self.mu1 - self.mu0) * of_component
        return xp.sqrt(1 - self.noise_share) * references + xp.sqrt(self.noise_share) * noise

    def own_scale(self, xp: Any) -> EitherArray:
        """Return the weight of each subject's own noise."""
        return xp.sqrt(self.noise_share * (1 - self.mu1))


def bumpy_maps(noise: EitherArray, orders: list[EitherArray], xp: Any) -> EitherArray:
    """Return maps from (M, V) noise, with a bump for each of `N_BUMPS` orders of the M maps."""
    count, position = len(noise), xp.linspace(0, 1, noise.shape[1], dtype=noise.dtype)
    maps = 0.1 * noise
    for bump, order in enumerate(orders):
        centres = (N_BUMPS * order[:, None] + bump + 0.5) / (N_BUMPS * count)
        maps += xp.exp(-0.5 * ((position - centres) * 9 * count) ** 2)
    return maps


def standard_normal(key: Array, shape: tuple[int, ...], dtype: DTypeLike = float) -> Array:
    """Draw in float32 always, so that one key gives the same numbers in either precision."""
    return jax.random.normal(key, shape, jnp.float32).astype(jax.dtypes.canonicalize_dtype(dtype))


def _standardised(maps: Array) -> Array:
    return (maps - maps.mean(axis=-1, keepdims=True)) / maps.std(axis=-1, keepdims=True)


def first_of(references: EitherArray, n_components: int | None, n_voxels: int | None) -> Any:
    """Return the first so many rows and columns of (N, V) references."""
    sizes = {"n_components": n_components, "n_voxels": n_voxels}
    for (name, size), most in zip(sizes.items(), references.shape, strict=True):
        if size is not None:
            whole_number(name, size, 1, most)
    return references[:n_components, :n_voxels]


def simulate_references(key: Array, n_references: int, n_voxels: int) -> Array:
    """Return (M, V) simulated maps: a few bumps each along the voxel axis, standardised."""
    shape = whole_number("n_references", n_references, 1), whole_number("n_voxels", n_voxels, 2)
    noise_key, *order_keys = jax.random.split(key, 1 + N_BUMPS)
    noise = standard_normal(noise_key, shape)
    orders = [jax.random.permutation(each, shape[0]).astype(noise.dtype) for each in order_keys]
    return _standardised(bumpy_maps(noise, orders, jnp))


def simulate_hybrid(
    key: Array,
    references: AnyArray | None = None,
    *,
    n_subjects: int = 20,
    n_components: int | None = None,
    n_voxels: int | None = None,
    phi: Number | None = None,
    mu0: Number = PAPER_MU0,
    mu1: Number = PAPER_MU1,
    printed_form: bool = False,
) -> Simulation:
    """Draw the paper's sources ``S_n = √(1 - φ_n) r_n + √φ_n Z_n``, and mix them.

    The arguments are those of `civa_jax.simulate_hybrid`, which draws other numbers from the same
    model. The sizes are static under ``jit``; the references, φ, μ0 and μ1 may be traced.
    """
    maps_key, mixing_key, *noise_keys = jax.random.split(key, 5)
    if references is None:
        count = USUAL_COMPONENTS if n_components is None else n_components
        references = simulate_references(maps_key, count, n_voxels or USUAL_VOXELS)
    maps = _standardised(first_of(jnp.asarray(references), n_components, n_voxels))
    shape = whole_number("n_subjects", n_subjects, 1), *maps.shape
    of_all, of_component, own = (
        standard_normal(each, sizes, maps.dtype)
        for each, sizes in zip(noise_keys, [(1, shape[2]), maps.shape, shape], strict=True)
    )
    model = HybridModel.checked(len(maps), phi, mu0, mu1, printed_form)
    sources = model.common(maps, of_all, of_component, jnp) + model.own_scale(jnp) * own
    sources = sources.astype(maps.dtype)
    mixing = standard_normal(mixing_key, (*shape[:2], len(maps)), maps.dtype)
    return Simulation(mixing @ sources, maps, sources, mixing)


def _random_correlations(key: Array, count: int, n_subjects: int) -> Array:
    loadings = unit_rows(standard_normal(key, (count, n_subjects, 2 * n_subjects)))
    return loadings @ loadings.mT


def simulate_gaussian(
    key: Array,
    *,
    n_subjects: int = 5,
    n_components: int = 4,
    n_voxels: int = USUAL_VOXELS,
    difficulty: Number = 0.0,
) -> Simulation:
    """Draw Gaussian sources whose covariances between subjects are random, and mix them.

    The arguments are those of `civa_jax.simulate_gaussian`. ``difficulty`` may be traced.
    """
    count, size = (
        whole_number("n_subjects", n_subjects, 2),
        whole_number("n_components", n_components, 1),
    )
    if np.ndim(difficulty) or (_is_known(difficulty) and not 0 <= difficulty <= 1):
        raise InputError(f"difficulty is {difficulty!r}; it must be one number from 0 to 1.")
    covariances_key, sources_key, mixing_key = jax.random.split(key, 3)
    drawn = _random_correlations(covariances_key, size + 1, count)
    covariances = ((1 - difficulty) * drawn[1:] + difficulty * drawn[0]).astype(drawn.dtype)
    noise = standard_normal(sources_key, (size, count, whole_number("n_voxels", n_voxels, 2)))
    sources = (cholesky(covariances) @ noise).transpose(1, 0, 2)
    mixing = standard_normal(mixing_key, (count, size, size))
    return Simulation(mixing @ sources, None, sources, mixing, covariances)
