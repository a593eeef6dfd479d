"""Σ on the host, whole or of low rank: what ordering and signing need, and reading it."""

import dataclasses
from typing import Any

import numpy as np

from civa_jax._support import memory
from civa_jax.core.algebra.low_rank import LowRankCovariances

HostCovariances = np.ndarray | LowRankCovariances


def rearranged(covariances: HostCovariances, order: np.ndarray | slice, signs: np.ndarray) -> Any:
    """Put the components in an order, and then turn their rows by (K, N) signs."""
    if not isinstance(covariances, LowRankCovariances):
        signs = signs.astype(covariances.dtype)
        return covariances[order] * signs.T[:, :, None] * signs.T[:, None, :]
    loadings = covariances.loadings[order]
    return LowRankCovariances(
        covariances.own[order], loadings * signs.T[..., None].astype(loadings.dtype)
    )


def rescaled(covariances: HostCovariances, factors: np.ndarray) -> HostCovariances:
    """Multiply the rows by (K, N) factors off the diagonal, and keep that at 1."""
    scaled = rearranged(covariances, slice(None), factors)
    if isinstance(scaled, LowRankCovariances):
        return LowRankCovariances(1 - (scaled.loadings**2).sum(axis=-1), scaled.loadings)
    np.einsum("nkk->nk", scaled)[...] = 1
    return scaled


def sum_of_squares(covariances: HostCovariances) -> float:
    """Return that of all entries."""
    if not isinstance(covariances, LowRankCovariances):
        return float(np.vdot(covariances, covariances))
    own, loadings = covariances.own, covariances.loadings
    on_diagonal = own * (own + 2 * np.vecdot(loadings, loadings))
    return float(on_diagonal.sum() + ((loadings.mT @ loadings) ** 2).sum())


def agreeing(
    covariances: HostCovariances, component: int | np.integer, known: np.ndarray
) -> np.ndarray:
    """Return the (K,) signs that agree with the known ones; without any, with each other."""
    if not isinstance(covariances, LowRankCovariances):
        matrix = covariances[component]
        along = matrix @ known if known.any() else np.linalg.eigh(matrix)[1][:, -1]
    else:
        loadings = covariances.loadings[component]
        leading = (
            known @ loadings if known.any() else np.linalg.eigh(loadings.T @ loadings)[1][:, -1]
        )
        along = loadings @ leading
    return np.where(along < 0, -1, 1)


@dataclasses.dataclass
class MadeWhenRead:
    """A field that may keep Σ at a low rank, and multiplies it out only for a reader."""

    name: str

    def __set__(self, result: object, value: HostCovariances) -> None:
        vars(result)[self.name] = value

    def __get__(self, result: object, owner: type | None = None) -> Any:
        if result is None:
            raise AttributeError(self.name)  # so that the field has no default
        if not isinstance(kept := vars(result)[self.name], LowRankCovariances):
            return kept
        size, count = kept.own.shape
        memory.refuse_covariances(size, count, "Read its factors: result.factored_covariances.")
        whole = kept.loadings @ kept.loadings.mT
        np.einsum("nkk->nk", whole)[...] += kept.own
        return whole
