"""Which scans are the same people's two sessions."""

from collections.abc import Sequence

import pandas as pd

from civa_jax._support.ledger import Sieve
from civa_jax._support.notes import Notes, listed
from civa_jax.errors import InputError
from civa_jax.fmri.designs.column_values import ModelTerm, level_key, read_column
from civa_jax.fmri.designs.formula import Formula
from civa_jax.fmri.designs.linear_model import LinearModel
from civa_jax.fmri.designs.participants import Design
from civa_jax.fmri.inputs.finding.discovery import natural_key
from civa_jax.fmri.inputs.runs.scans import ScanRecord

FEWEST_PAIRS = 3


def pair_sessions(
    scans: Sequence[ScanRecord], wanted: Sequence[str] | None, notes: Notes
) -> Design | None:
    """Return the test of the mean change between the ``wanted`` sessions, or else the only two.

    Unasked, nothing is refused.
    """
    by_person: dict[str, dict[str, list[str]]] = {}
    cells = pd.Series([run.session for scan in scans for run in scan.runs], dtype=object)
    levels = iter(read_column(cells, "The scans' sessions", notes, "levels").values.fillna(""))
    for scan in scans:
        own = by_person.setdefault(scan.person, {})
        if len(labels := {next(levels) for _ in scan.runs}) == 1 and (label := labels.pop()):
            own.setdefault(label, []).append(scan.id)
    known = sorted({label for own in by_person.values() for label in own}, key=natural_key)
    if wanted is None and not any(len(own) > 1 for own in by_person.values()):
        return None
    if wanted is None and len(known) > 2:
        notes.remark(f"There are the sessions {listed(known)}; --paired A B compares two of them.")
        return None
    spelt = {level_key(label): label for label in known}
    pair = [spelt.get(level_key(each.removeprefix("ses-")), each) for each in wanted or known]
    if len(pair) != 2 or pair[0] == pair[1] or not {*pair} <= {*known}:
        raise InputError(
            f"--paired {' '.join(pair)} must name two of the scans' sessions: "
            f"{listed(known) or 'there are none'}. Sessions come from BIDS's ses- or a manifest's "
            "column session, and --join-runs merges them."
        )
    first, second = pair
    people = {p: (own[first], own[second]) for p, own in by_person.items() if {*pair} <= {*own}}
    if len(people) < FEWEST_PAIRS:
        message = (
            f"Only {len(people)} of the people have both sessions {first} and {second}, and a "
            f"paired test needs {FEWEST_PAIRS}."
        )
        if wanted is not None:
            raise InputError(f"{message} Add some, or drop --paired.")
        notes.remark(message)
        return None
    everyone = Sieve(notes, "people", "the paired test", by_person)
    everyone.drop(
        lambda person: len(by_person[person]) == 1,
        "Left out of the paired test, with only one session",
        notes.remark,
    )
    everyone.drop(
        lambda person: person not in people,
        f"Left out of the paired test, without both {first} and {second}",
        notes.warn,
        name=lambda person: f"{person} (has {listed(by_person[person]) or 'none'})",
    )
    paired = {scan for both in people.values() for ids in both for scan in ids}
    own_scans = Sieve(
        notes, "scans", "the paired people", (s.id for s in scans if s.person in people), minor=True
    )
    own_scans.drop(lambda scan: scan not in paired, "Of neither session")
    terms = [ModelTerm("session", "levels", dict.fromkeys(pair, len(people)), [])]
    model, values = LinearModel.of_mean(len(people)), pd.DataFrame(index=list(people))
    return Design(Formula([()], ()), values, model, terms, people, (first, second))
