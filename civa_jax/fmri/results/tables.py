"""Writing tables whose text stays text."""

from pathlib import Path

import pandas as pd

from civa_jax.fmri.inputs.text import as_text


def write_table(path: Path, table: pd.DataFrame, index_label: str | None = None) -> None:
    """Write a UTF-8 TSV; the index is written only if it has a label."""
    safe = table.rename(index=as_text, columns=as_text)
    for column in safe.select_dtypes(exclude="number"):
        safe[column] = safe[column].map(as_text)
    path.parent.mkdir(parents=True, exist_ok=True)
    indexed = index_label is not None
    safe.to_csv(
        path, sep="\t", index=indexed, index_label=index_label, na_rep="n/a", lineterminator="\n"
    )
