"""One self-contained HTML page. All text is escaped by the template."""

import base64
import dataclasses
import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from matplotlib.figure import Figure

_DPI = 120


class Picture(NamedTuple):
    """An image as a data address, its description, and its width on the page in pixels."""

    address: str
    description: str
    width: int


@dataclasses.dataclass(frozen=True)
class Section:
    """A heading with a paragraph, and optionally pictures, a table and a list."""

    title: str
    text: str
    pictures: Sequence[Picture] = ()
    table: pd.DataFrame | None = None
    items: Sequence[str] = ()


def picture(figure: Figure, description: str, kind: str = "png") -> Picture:
    """Render a figure; "jpeg" keeps pictures of brains small."""
    buffer = io.BytesIO()
    options = {"pil_kwargs": {"quality": 88}} if kind == "jpeg" else {}
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes; the tables still show it.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format=kind, dpi=_DPI, **options)  # type: ignore[arg-type]
    address = f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return Picture(address, description, int(figure.get_figwidth() * 96))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "–" if value != value else f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}"
    return str(value)


def write_page(
    path: Path,
    title: str,
    facts: dict[str, str],
    attention: Sequence[str],
    remarks: Sequence[str],
    sections: Sequence[Section],
) -> None:
    """Write what was run, what needs attention, and then the sections."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["cell"] = _cell
    page = environment.get_template("page.html").render(
        title=title, facts=facts, attention=attention, remarks=remarks, sections=sections
    )
    path.write_text(page, encoding="utf-8", errors="replace")
