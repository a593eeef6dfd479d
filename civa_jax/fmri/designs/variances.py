"""Choosing a design's `Model`: who shares a variance, and who shares an intercept."""

import numpy as np
import pandas as pd

from civa_jax._support.notes import listed, warn_caller
from civa_jax.errors import InputError
from civa_jax.fmri.designs.formula import Formula, name_of
from civa_jax.fmri.designs.linear_model import LinearModel, leverage_weights, members_of
from civa_jax.fmri.designs.matrix import DesignMatrix, design_matrix, has_levels, lies_within
from civa_jax.fmri.designs.model import Model, Variances
from civa_jax.fmri.designs.random_intercept import RandomIntercept

# Johansen's degrees of freedom are too generous beyond these: a term's columns, and the sum over
# groups of 1 / their degrees of freedom.
_MANY_COLUMNS, _MOST_DOUBT = 5, 1.4


def _has_groups(values: pd.Categorical | np.ndarray) -> bool:
    return has_levels(values) or (values.ndim == 1 and len({*values}) == 2)


def _matrix(formula: Formula, table: pd.DataFrame, corrections: bool) -> DesignMatrix:
    """Take two numbers for two groups, unless only a number will do.

    That is so for a measure that only one group has, as in ``patient + patient:dose``.
    """
    try:
        return design_matrix(formula, table, two_are_levels=corrections)
    except InputError as error:
        try:
            matrix = design_matrix(formula, table, two_are_levels=False)
        except InputError:
            raise error from None
        warn_caller(f"A column of two numbers was taken as a number. As two groups: {error}")
        return matrix


def _blocks(column: str | None, table: pd.DataFrame) -> np.ndarray | None:
    """Number each person's block; None if nobody shares one."""
    if column is None:
        return None
    blocks, levels = pd.factorize(table[column])
    if (blocks < 0).any():
        raise InputError(f"{column!r} has missing values. Give those people a level each.")
    if len(levels) == 1:
        raise InputError(f"{column!r} has one level, so it has no random intercept. Leave it out.")
    if len(levels) == len(blocks):
        warn_caller(
            f"No level of {column!r} comes twice, so its random intercept changes nothing. Check "
            "the column."
        )
        return None
    return blocks


def _variances(matrix: DesignMatrix, blocks: np.ndarray | None, corrections: bool) -> Variances:
    """Group people by the levels in the tested term and its interactions, if blocks stay whole."""
    formula = matrix.formula
    near = {each for term in formula.terms if {*formula.tested} <= {*term} for each in term}
    return Variances(
        grouped_by=[
            factor.written
            for factor, own in matrix.values.items()
            if factor in near and _has_groups(own) and (blocks is None or lies_within(blocks, own))
        ],
        by_leverage=corrections and not all(_has_groups(matrix.values[f]) for f in formula.tested),
    )


def _groups(matrix: DesignMatrix, variances: Variances) -> np.ndarray:
    """Name each person's group."""
    levels = [
        np.asarray(own).astype(str)
        for factor, own in matrix.values.items()
        if factor.written in variances.grouped_by
    ]
    return np.array([", ".join(own[at] for own in levels) for at in range(len(matrix.columns))])


def _model(matrix: DesignMatrix, blocks: np.ndarray | None, variances: Variances) -> Model:
    design, n_tested = matrix.columns, matrix.n_tested
    members = members_of(_groups(matrix, variances))
    if blocks is not None:
        return RandomIntercept(design, n_tested, blocks, members, variances)
    if variances.by_leverage:
        members = members * leverage_weights(design, n_tested)
    return LinearModel(design, n_tested, members, variances)


def model_of(
    formula: Formula, table: pd.DataFrame, pooled: bool, corrections: bool = True
) -> Model:
    """Build the model of a table's people, or refuse it.

    ``pooled`` gives all one variance. Without ``corrections``, a slope's is the same along it.
    """
    matrix = _matrix(formula, table, corrections)
    blocks = _blocks(formula.block, table)
    variances = Variances() if pooled else _variances(matrix, blocks, corrections)
    model = _model(matrix, blocks, variances)
    if exact := np.unique(_groups(matrix, variances))[model.fitted_exactly].tolist():
        model = _model(matrix, blocks, Variances())
        if model.fitted_exactly.size:
            raise InputError(
                f"The levels of {formula.block!r} are too few, or too small, to leave any degrees "
                f"of freedom for {name_of(formula.tested)!r}. Use fewer terms, or leave out "
                f"(1|{formula.block})."
            )
        warn_caller(
            f"The design's terms fit the group {listed(map(repr, exact))} exactly, so its variance "
            "is unknown, and the test assumes equal variances. Use fewer terms or categories."
        )
    elif (
        variances.grouped_by
        and model.n_tested >= _MANY_COLUMNS
        and (1 / model.freedom).sum() > _MOST_DOUBT
    ):
        warn_caller(
            f"The test estimates a variance for each of {len(model.freedom)} small groups, which "
            "makes its p and q too small. Go by the p_fwe of permutations, or assume equal "
            "variances (pooled)."
        )
    return model
