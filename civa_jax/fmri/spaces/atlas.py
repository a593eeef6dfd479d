"""Telling an atlas of whole-number labels from a map."""

import numpy as np

from civa_jax.fmri.spaces.base import Image

_FEW_LABELS, _MOST_LABELS = 12, 2000


def atlas_labels(image: Image) -> list[int]:
    """Return the labels of a 3D atlas, rising and without 0; none if the image is a map."""
    if image.n_volumes != 1:
        return []
    values = np.nan_to_num(np.array(next(image.pieces()), float), posinf=0, neginf=0)[..., 0]
    whole = values.round()
    labels = np.unique(whole[whole != 0])
    is_whole = np.abs(values - whole).max() < 0.01 and values.min() > -0.01
    if not is_whole or not 2 <= len(labels) <= _MOST_LABELS:
        return []
    is_map = len(labels) > _FEW_LABELS and image.grid.looks_like_a_map(whole)
    return [] if is_map else [int(label) for label in labels]
