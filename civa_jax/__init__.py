"""Constrained independent vector analysis in JAX.

`fit_series`, `fit` and `fit_runs` work on arrays, `civa_jax.pure` holds the traceable functions
beneath them, `civa_jax.fmri` goes from the scans to a report, and `civa_jax.plots` draws the
figures.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from civa_jax._public import *  # noqa: F403
else:
    # JAX is imported only when it is needed, so that `civa --help` answers at once.

    def __getattr__(name: str) -> Any:
        if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
            if name in ("series", "shell", "solvers", "terms"):  # with the modules in them
                importlib.import_module(f"{__name__}._public")
            return importlib.import_module(f"{__name__}.{name}")
        public = importlib.import_module(f"{__name__}._public")
        if name != "__all__" and name not in public.__all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(public, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__getattr__("__all__")})
