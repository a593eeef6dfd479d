"""The settings of a fit: its options, with the defaults that depend on each other worked out."""

import contextlib
import dataclasses
import inspect
from typing import Literal, NamedTuple

from civa_jax._support.arguments import one_of
from civa_jax.core.solvers.base import Solver
from civa_jax.core.solvers.hooks import hooks_of
from civa_jax.core.solvers.moving_state import is_fixed
from civa_jax.core.terms.base import Term
from civa_jax.core.terms.threshold_free import has_default_lambda
from civa_jax.errors import InputError, Problems
from civa_jax.fitting import options as resolve
from civa_jax.fitting.data.density_voxels import density_of
from civa_jax.fitting.tracing.stamps import is_users
from civa_jax.options.networks import (
    FAST_SETTLE,
    MAPS,
    PRESETS,
    REAL_DATA_LAMBDA,
    TERM_PARAMETERS,
    NetworkOptions,
)
from civa_jax.series.maps.base import WayToMaps, way_to


class MapsChoice(NamedTuple):
    """What was asked of the maps; None where nothing was."""

    maps: str | None = None
    refine: bool | None = None
    pool: bool | None = None


def chosen_maps(asked: MapsChoice, beside: object = None) -> str | None:
    """Return the way that ``maps`` or its shorthand ``refine`` names, if either is given.

    Without refinement the maps are the solver's own, after the reduction of the way ``beside``.
    """
    if asked.refine is None:
        return asked.maps
    if asked.maps is None and asked.refine:
        return "refined"
    if asked.maps is None:
        return "guided" if beside == "guided" else "paper"
    if bool(asked.refine) != (asked.maps == "refined"):
        raise InputError(
            f"maps is {asked.maps!r}, but refine is {asked.refine}, which says otherwise. Leave "
            "refine out."
        )
    return asked.maps


def require_poolable(maps: str) -> None:
    """Refuse to pool maps that cannot be."""
    if not way_to(maps).can_pool:
        others = " or ".join(f"{name} maps" for name in MAPS if way_to(name).can_pool)
        raise InputError(f"Pooling works on {others}. Leave out pool, or choose such maps.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class SolveSettings(NetworkOptions):
    """How scans become networks. Give it values that `checked` has passed."""

    def __post_init__(self) -> None:
        """Fill in what was not given. A preset and ``fast`` change defaults, and nothing else."""
        super().__post_init__()
        self._take_preset()
        self._fill(fast=False, pool=False)
        self._fill(maps="refined" if self.pool else "paper")
        self._fill(refine=self.maps == "refined", solver=self.solver or self._default_solver())
        self._fill(init="references" if self.fast else "random")
        if self.fast:
            self._fill(moments_dtype="float32")
        # A tolerance for the gradient would be of no use if another rule came first.
        if self.fast and self.solver == "quasi-newton" and self.tol is None:
            self._fill(settle=FAST_SETTLE)

    def _take_preset(self) -> None:
        """Fill in what the preset and the way to the maps decide, before any other default."""
        preset = PRESETS[self.preset or "paper"]
        self._fill(maps=chosen_maps(MapsChoice(refine=self.refine), beside=preset.get("maps")))
        if self.maps is not None and not self.way.can_pool:
            self._fill(pool=False)
        self._fill(**preset)
        self._fill(method="tf-civa")
        # From the references, all guided runs would be the same. From elsewhere, only the sweep's
        # long first steps get past the minima in which two overlapping networks have crossed.
        if self.maps is not None and self.way.is_guided and self.runs > 1 and self.init is None:
            self._fill(init="random", solver="sweep")

    def _fill(self, **defaults: object) -> None:
        for name, value in defaults.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, value)

    def _default_solver(self) -> str:
        with contextlib.suppress(InputError):  # `note_problems` reports it
            term = self.term()
            usual = resolve.default_solver(term, self.density, self.init)
            return "quasi-newton" if self.fast and is_fixed(term) else usual
        return "sweep"

    def resolved_solver(self) -> Solver:
        """Return the solver with its stopping rules."""
        solver = resolve.resolve_solver(self.solver, self.tol, self.term())
        return solver if self.settle is None else hooks_of(solver).with_settle(self.settle or None)

    @property
    def stored_as(self) -> str:
        """The dtype of the moments."""
        return self.moments_dtype or self.dtype

    @property
    def way_name(self) -> str:
        """``maps``, which is never None once the defaults are filled in."""
        return str(self.maps)

    @property
    def way(self) -> WayToMaps:
        """The way to each person's maps."""
        return way_to(self.way_name)

    @property
    def has_solver(self) -> bool:
        """Whether the scans are solved jointly."""
        return self.way.needs_solver

    @property
    def afterwards(self) -> str:
        """What follows the method, to end a phrase with, as in ", refined and pooled"."""
        steps = " and ".join(filter(None, [self.way.label, "pooled" if self.pool else ""]))
        return f", {steps}" if steps else ""

    def wanted_components(self, n_references: int, n_guided: int) -> int | Literal["auto"] | None:
        """Return the N that is asked for; None for the usual number beside these references.

        ``n_guided`` counts the components that a task guides too.
        """
        if not self.has_solver:
            return n_references
        if self.way.is_guided:
            # Of two orthogonal rows, the sweep's first steps of 45° can lay one on the other.
            return self.components or max(n_guided, 3)
        return self.components or (None if n_references else "auto")

    @property
    def needs_voxels(self) -> bool:
        """Whether the density is another than the Gaussian."""
        return density_of(self.term(), self.density) is not None

    def term(self) -> Term:
        """Return the method with its parameters; λ is the paper's for real data by default."""
        values = {name: getattr(self, name) for name in TERM_PARAMETERS}
        given = {name: value for name, value in values.items() if value is not None}
        if not isinstance(self.method, str):
            return resolve.resolve_method(self.method).replace(**given)
        make = resolve.METHODS[one_of("method", self.method, resolve.METHODS)]
        accepted = [name for name in TERM_PARAMETERS if name in inspect.signature(make).parameters]
        if foreign := [name for name in given if name not in accepted]:
            raise InputError(
                f"{self.method} has no parameter {', '.join(foreign)} (it takes: "
                f"{', '.join(accepted) or 'none'}). Leave that out, or choose another method."
            )
        return make(**({"lam": REAL_DATA_LAMBDA} if "lam" in accepted else {}) | given)

    def note_problems(self, problems: Problems) -> None:
        """Check that the settings go together."""
        with problems.caught():
            self.resolved_solver()
        with problems.caught():
            density_of(self.term(), self.density)
        with problems.caught():
            chosen_maps(MapsChoice(self.maps, self.refine))
        with problems.caught():
            if self.pool:
                require_poolable(self.way_name)

    def cautions(self) -> list[str]:
        """Say where a term that was given as an object will not do what its writer expects."""
        if not self.has_solver:
            return []
        term, said = self.term(), []
        if has_default_lambda(term):
            said.append(
                f"tf_civa() has λ = 1, but on scans the name 'tf-civa' means λ = "
                f"{REAL_DATA_LAMBDA:g}, so a comparison of the two would be one of λ. Add to "
                "civa_jax.preset_term(preset), or state λ, as in tf_civa(lam=1)."
            )
        if is_users(term) and not self.way.is_solvers_own:
            said.append(
                f"With refinement, {term.name} reaches only the cohort's mean map, and no person's "
                "own. For that, take preset='guided' or maps='guided'."
            )
        return said


def preset_term(preset: str = "guided") -> Term:
    """Return the term that a preset of `fit_series` solves with, to add your own to.

    Example:
        >>> preset_term("guided"), preset_term("cohort")
        (pull-civa(lam=100), tf-civa(lam=100))
    """
    return SolveSettings(preset=one_of("preset", preset, PRESETS)).term()
