"""Reading and writing standard gzip files through ISA-L, which is several times zlib's speed."""

import contextlib
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from isal import igzip, isal_zlib
from nibabel.openers import ImageOpener

READ_ERRORS: tuple[Any, ...] = (
    OSError,
    EOFError,
    ValueError,
    zlib.error,
    isal_zlib.error,
)


def opened(path: Path) -> IO[bytes]:
    """Open a file for reading its content, compressed or not."""
    if path.suffix.lower() in (".gz", ".mgz"):
        return igzip.open(path)
    return ImageOpener(str(path)).fobj  # type: ignore[return-value]


@contextlib.contextmanager
def created(path: Path, header: bytes) -> Iterator[IO[bytes]]:
    """Write a header to a new gzip file, and leave it open. Equal contents give equal bytes.

    Where ISA-L begins with a long block, about one file in 10,000 is packed otherwise, by the
    compressor's place in memory. So the first few bytes are a block of their own.
    """
    with path.open("wb") as file, igzip.IGzipFile("", "wb", 1, file, mtime=0) as stream:
        stream.write(header[:4])
        stream.flush()
        stream.write(header[4:])
        yield stream  # type: ignore[misc]
