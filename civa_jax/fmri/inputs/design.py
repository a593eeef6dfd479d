"""The design matrix of a group test."""

import numpy as np
import pandas as pd

from civa_jax.errors import InputError


def design_matrix(in_first: np.ndarray, covariates: pd.DataFrame) -> np.ndarray:
    """Return the columns: first group, intercept, covariates (text ones as indicators)."""
    design = np.column_stack([in_first, np.ones(len(in_first))])
    for name, cells in covariates.items():
        numeric = pd.api.types.is_numeric_dtype(cells)
        coded = cells.to_frame() if numeric else pd.get_dummies(cells.astype(str), drop_first=True)
        columns = coded.to_numpy(float)
        if cells.isna().any() or not np.isfinite(columns).all():
            raise InputError(f"Covariate {name!r} has missing values. Leave those people out.")
        columns = columns - columns.mean(axis=0)
        lengths = np.linalg.norm(columns, axis=0)
        design = np.column_stack([design, columns / np.where(lengths > 0, lengths, 1)])
        if design.shape[1] >= len(design):
            raise InputError(
                f"With covariate {name!r} the model has {design.shape[1]} parameters for "
                f"{len(design)} people. Use fewer covariates or categories."
            )
        if cells.nunique() < 2 or np.linalg.matrix_rank(design, rtol=1e-10) < design.shape[1]:
            raise InputError(
                f"Covariate {name!r} is constant, or follows from the groups and the other "
                "covariates, so the group difference cannot be told from it. Leave it out."
            )
    return design
