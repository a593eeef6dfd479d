"""Telling an atlas of whole-number labels from a map."""

import numpy as np

from civa_jax.fmri.spaces.images import Image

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
    along = [np.moveaxis(whole, axis, 0) for axis in range(3)]
    steps = np.concatenate([np.abs(a[1:] - a[:-1])[a[1:] * a[:-1] > 0] for a in along])
    # A map that was rounded changes from voxel to voxel, or else only by one step at a time.
    is_map = (steps > 0).sum() > 0.7 * len(steps) or (steps > 1).sum() < 0.05 * (steps > 0).sum()
    return [] if is_map and len(labels) > _FEW_LABELS else [int(label) for label in labels]
