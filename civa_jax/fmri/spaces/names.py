"""What a file's name says of its kind."""

import re

_NIFTI = r"\.nii(\.gz|\.bz2)?|\.(hdr|img)(\.gz)?"
_ENDING = re.compile(rf"({_NIFTI})$", re.IGNORECASE)


def image_stem(name: str) -> str | None:
    """Return a file name without its image suffix, or None if it has none."""
    return name[: found.start()] if (found := _ENDING.search(name)) else None
