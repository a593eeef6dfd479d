"""Reading a participants table without any scans."""

from civa_jax.fmri.designs.stated import read_stated
from civa_jax.fmri.designs.visits import Participants, Visit


def read_participants(path, people, names, notes):
    """Join a table to people who are given with their files, and have no sessions."""
    return Participants(
        path, read_stated(path, people, names, notes), {Visit(p): [] for p in people}
    )
