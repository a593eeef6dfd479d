"""Telling the user what is wrong with runs, with remedies that this very call allows."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from civa_jax._support.notes import listed, warn_caller
from civa_jax.core.solvers.base import Solver, Status
from civa_jax.core.solvers.hooks import hooks_of
from civa_jax.errors import ConvergenceWarning, SolverError
from civa_jax.fitting.results import concerns
from civa_jax.fitting.results.result import Result

_MCCA = 'init="mcca"'


def _try(*remedies: str) -> str:
    return f"Try {', or '.join(remedies)}."


@dataclasses.dataclass(frozen=True, kw_only=True)
class Advice:
    """The settings of one method in a call, from which its warnings choose the remedies still open.

    Attributes:
        solver: As the user gave it.
        max_iter: Of a run.
        dtype: Of the arithmetic.
        moments_dtype: Of R.
        shrinkage: δ.
        may_start_from_references: Whether there are some, and they were not the start.
        may_start_from_mcca: Whether the start was random, and no references guide the method.
        is_constrained: Whether there is any term.
        has_own_code: Whether the term or the density is the user's.
    """

    solver: Solver
    max_iter: int
    dtype: np.dtype
    moments_dtype: np.dtype
    shrinkage: float
    may_start_from_references: bool
    may_start_from_mcca: bool
    is_constrained: bool
    has_own_code: bool

    @property
    def _other_start(self) -> str:
        return 'init="references"' if self.may_start_from_references else "several random starts"

    @property
    def _less_rounding(self) -> str:
        return "Raise tol, or use float64." if self.dtype == np.float32 else "Raise tol."

    def _failed(self, result: Result) -> str:
        more = 0.1 if self.shrinkage < 0.1 else (1 + self.shrinkage) / 2
        is_single = np.float32 in (self.dtype, self.moments_dtype)
        lower = "rank='auto'" if result.rank is None else "a lower rank"
        precision = ", float64" if is_single else ""
        causes = []
        if self.has_own_code:
            causes.append(
                "your function is not finite everywhere, or falls without bound (look for a root, "
                "a logarithm or a division, and try a smaller weight)"
            )
        if not hooks_of(self.solver).controls_step_length:
            causes.append("the solver's steps are too long (try shorter ones)")
        causes.append(
            f"a covariance between subjects became singular (try shrinkage={more:g}, {lower}"
            f"{precision} or fewer components)"
        )
        return f"failed with non-finite numbers: {', or '.join(causes)}."

    def _stalled(self, result: Result) -> str:
        said = "did not converge: no step lowers the cost"
        # A line search ends by rounding at a gradient of about the root of the precision.
        if not self.has_own_code or result.gradient_norm < 100 * np.finfo(self.dtype).eps ** 0.5:
            or_mcca = f" Or try {_MCCA}." if self.may_start_from_mcca else ""
            return f"{said} within rounding. {self._less_rounding}{or_mcca}"
        return (
            f"{said}, as happens at a kink. Smooth the term, as with jnp.sqrt(x**2 + 1e-4) for "
            'jnp.abs(x), or use solver="sweep".'
        )

    def _unfinished(self, result: Result) -> str:
        said = f"did not converge in max_iter={self.max_iter} iterations"
        if concerns.MOVING in result.concerns:
            return (
                f"{said}: the term's state still moved when the solver came to rest, as a "
                "schedule does that is not over, or multipliers whose constraint is not met. Let "
                "the state change faster or raise max_iter, and see that the constraint can be met."
            )
        if result.gradient_norm < 1e3 * np.finfo(self.dtype).eps:
            return f"{said}: tol is below rounding. {self._less_rounding}"
        if result.violation:
            return f"{said}, with a constraint still broken. Raise max_iter, or ask for less."
        remedies = ["Raise max_iter", *hooks_of(self.solver).remedies_when_slow]
        if self.may_start_from_mcca:
            remedies.append(f"try {_MCCA}")
        return f"{said}. {', or '.join(remedies)}."

    def _infeasible(self) -> str:
        return (
            "has a constraint that is infeasible: it was still broken when it outweighed all else, "
            "also from other starts. Ask for less, or if some point meets it, give that as init."
        )

    def _far(self, result: Result) -> str:
        said = "met the stopping rule, but the point is far from stationary"
        if not (remedies := hooks_of(self.solver).remedies_when_far(self.max_iter)):
            return f"{said}: the rule is too loose. Lower tol."
        if result.term_state is None or result.multipliers:
            remedies.insert(0, 'solver="quasi-newton" (with init=result, fit goes on from here)')
        if self.may_start_from_mcca:
            remedies.insert(0, _MCCA)
        if self.is_constrained:
            remedies.append("a smaller weight")
        advice = _try(*remedies)
        return f"{said}: the steps shrank before the minimum was reached. {advice}"

    def _of_concern(self, concern: str, result: Result) -> str | None:
        if concern == concerns.FAR:
            return self._far(result)
        # Beside references, free components only take up the rest, so the entry is enough.
        if concern == concerns.UNIDENTIFIABLE and self.is_constrained:
            return None
        signed = "an init of the right signs"
        signed = self._other_start if self.may_start_from_references else signed
        return {
            concerns.LOST: "ended with a component that has lost its reference, which another "
            f"component matches better. {_try(self._other_start, 'a stronger constraint')}",
            concerns.POOR: "ended in a poor local minimum: a point made from the references alone "
            f"has both a lower IVA cost and higher similarities. {_try(self._other_start)}",
            concerns.SIGNS: "depends on the components' signs, so they are left as solved, and "
            "some correlate negatively with their references or between subjects. "
            + _try(signed, "squares or absolute values in the term"),
            concerns.UNMET: "stopped with similarities below their threshold, and with the "
            "multipliers still rising. The data may not allow that much: try a lower threshold, "
            "or ar-civa, which finds its own.",
            concerns.POOR_START: "met the stopping rule at a higher cost than multiset CCA has "
            f"before any step, as happens on data with little noise. {_try(_MCCA)}",
            concerns.UNIDENTIFIABLE: "found sources that are unidentifiable: their covariances "
            "between subjects differ by no more than chance would make them, so they may be "
            "mixtures. See result.interference, and try references, a density other than the "
            "Gaussian, or more samples.",
            concerns.BY_CHANCE: "has references that match the data only by chance, so their "
            "components' labels mean nothing. See that both have the same samples in the same "
            "order, or leave those references out.",
        }.get(concern)

    def _texts(self, result: Result) -> list[tuple[str, str]]:
        """Return the kind of each trouble, and what to say of it."""
        by_status = {
            Status.MAX_ITER: self._unfinished,
            Status.STALLED: self._stalled,
            Status.FAILED: self._failed,
            Status.INFEASIBLE: lambda _: self._infeasible(),
        }.get(result.status)
        kinds = [concerns.parsed(concern)[0] for concern in result.concerns]
        found = [(result.status.name, by_status and by_status(result))]
        found += [(kind, self._of_concern(kind, result)) for kind in kinds]
        return [(kind, text) for kind, text in found if text]


def report(advised: Sequence[tuple[Advice, Result]]) -> None:
    """Warn of runs that did not converge or have concerns, and raise if none is usable."""
    if all(result.failed for _, result in advised):
        advice, result = advised[0]
        raise SolverError(f"{result.method} {advice._failed(result)}")
    affected, is_grid = defaultdict(list), len({result.label for _, result in advised}) > 1
    for advice, result in advised:
        for trouble in advice._texts(result):
            affected[trouble].append(result)
    for (kind, text), ended in affected.items():
        which = listed(dict.fromkeys(each.label if is_grid else each.method for each in ended))
        if len(advised) > 1:
            seeds = sorted({result.seed for result in ended})
            which = f"{len(ended)} of {len(advised)} runs ({which}; seeds {seeds})"
        warn_caller(f"{which} {text}{_details(kind, ended)}", ConvergenceWarning)


def _details(kind: str, ended: list[Result]) -> str:
    if kind == Status.FAILED.name:
        return " They are left out of the selection."
    named = (concerns.parsed(concern) for result in ended for concern in result.concerns)
    if components := {each for own_kind, own in named if own_kind == kind for each in own}:
        return f" Counting from 0, it is component {listed(sorted(components))}."
    if kind in (concerns.POOR, concerns.POOR_START, concerns.SIGNS, concerns.UNMET):
        return ""
    violation = max(result.violation for result in ended)
    steepness = f" The gradient norm reached {max(result.gradient_norm for result in ended):.2g}."
    broken = f" The violation reached {violation:.2g}." if violation else ""
    return broken if kind == Status.INFEASIBLE.name else steepness + broken
