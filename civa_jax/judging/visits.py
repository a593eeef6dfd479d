"""The two sets of scans that a comparison needs: two visits, or the halves of one."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import stats

from civa_jax._support.notes import gathering, listed, warn_caller
from civa_jax.errors import InputError, Problems
from civa_jax.fitting.argument_types import Subjects
from civa_jax.series.given_series import Series
from civa_jax.series.pooling import FEWEST_PEOPLE
from civa_jax.series.segments import FEWEST_IN_HALF

# In robust standard deviations of the likeness between different people.
_CLEARLY_ALIKE = 5
_THE_SAME = 0.99


@dataclasses.dataclass(frozen=True)
class Half:
    """The first (0) or the second (1) half of each of some series."""

    series: Subjects
    which: int

    def __len__(self) -> int:
        return len(self.series)

    def __getitem__(self, person: int) -> np.ndarray:
        return np.array_split(np.asarray(self.series[person]), 2)[self.which]


class Visits(NamedTuple):
    """Two sets of the same people's series, as given and as checked.

    ``used`` marks the places that vary in all of them.
    """

    given: tuple[Subjects, Subjects]
    checked: tuple[Series, Series]
    used: np.ndarray

    @classmethod
    def of(cls, series: Subjects, second: Subjects | None, shape: tuple[int, ...]) -> "Visits":
        """Refuse what cannot be judged with references of this (M, V) shape."""
        n_networks, n_places = shape
        first, fewest = Series("series", series, n_places), 1 + max(n_networks, FEWEST_IN_HALF)
        if len(series) < FEWEST_PEOPLE:
            raise InputError(
                f"series has {len(series)} people, and a comparison needs at least "
                f"{FEWEST_PEOPLE}: its scores are of how each differs from the others. Add people."
            )
        if second is None:
            _refuse_short([first], 2 * fewest, n_networks, ", or a second visit as second=")
            given: tuple[Subjects, Subjects] = Half(series, 0), Half(series, 1)
            checked = tuple(Series("series", half, n_places) for half in given)
        else:
            given, checked = (series, second), (first, Series("second", second, n_places))
            if len(second) != len(series):
                raise InputError(
                    f"series has {len(series)} people, but second has {len(second)}. Give the same "
                    "people's two visits, in the same order."
                )
            _refuse_short([*checked], fewest, n_networks, "")
        one, other = checked
        return cls(given, (one, other), _used_places(one, other, n_networks))


def _refuse_short(sets: list[Series], fewest: int, n_networks: int, or_else: str) -> None:
    lengths = [pair for each in sets for pair in zip(each.names, each.lengths, strict=True)]
    if short := [f"{name} has {length}" for name, length in lengths if length < fewest]:
        raise InputError(
            f"Too few volumes: {listed(short)}. A comparison with {n_networks} references needs at "
            f"least {fewest}. Give longer scans{or_else}, or leave these people out."
        )


def _used_places(one: Series, other: Series, n_networks: int) -> np.ndarray:
    varying, problems = np.vstack([one.varying, other.varying]), Problems()
    somewhere = np.asarray(varying.any(axis=0))
    with gathering() as cautions:
        for each in (one, other):
            with problems.caught():
                each.warn_of_constant(somewhere, "The scores leave them out.")
    problems.raise_any()
    for caution in dict.fromkeys(cautions):  # both halves may say the same
        warn_caller(caution)
    used = np.asarray(varying.all(axis=0))
    if used.sum() <= 2 * n_networks + 2:
        raise InputError(
            f"Only {used.sum()} places vary in every series, which leaves people no room to differ "
            f"in {n_networks} networks. Use finer parcels, or fewer references."
        )
    return used


def check_people_match(first: np.ndarray, second: np.ndarray) -> None:
    """Refuse a second visit that repeats the first, or whose people are in another order.

    Both arguments are `unit_departures`. If only a few people are in doubt, this warns.
    """
    likeness = (first @ second.T).astype(float)
    own, people = np.diag(likeness), np.arange(len(likeness))
    if (same := np.flatnonzero(own > _THE_SAME)).size:
        raise InputError(
            f"second repeats series, for the people at {listed(same)}. Give another scan of each, "
            "or leave second out to use the halves."
        )
    nearest, closest = likeness.argmax(axis=1), likeness.max(axis=1)
    spread = stats.median_abs_deviation(likeness, axis=None, scale="normal")
    is_clear = closest > np.maximum(np.median(likeness) + _CLEARLY_ALIKE * spread, 2 * own)
    is_mutual = likeness.argmax(axis=0)[nearest] == people
    swapped = np.flatnonzero(is_clear & is_mutual & (nearest != people))
    if len(swapped) < 2:
        return
    pairs = listed((f"series[{one}] is like second[{nearest[one]}]" for one in swapped), 4)
    message = f"The visits do not match: {pairs}. Give the people of both in the same order."
    if (nearest != people).mean() > 0.5:
        raise InputError(message)
    warn_caller(message)
