"""Constrained independent vector analysis in JAX.

`fit_series`, `fit` and `fit_runs` work on arrays, `civa_jax.pure` holds the traceable functions
beneath them, `civa_jax.fmri` goes from the scans to a report, `civa_jax.estimators` serves
scikit-learn, and `civa_jax.plots` draws the figures.
"""

import importlib
import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from civa_jax._moved import OldNames

__version__ = "0.4.0"
# First, since a checkout can keep a moved folder's cached bytecode, and Python would import that.
sys.meta_path.insert(0, OldNames())

if TYPE_CHECKING:
    from civa_jax._public import *  # noqa: F403
else:
    # JAX is imported only when it is needed, so that `civa --help` answers at once.

    def __getattr__(name: str) -> Any:
        if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
            return importlib.import_module(f"{__name__}.{name}")
        try:
            public = importlib.import_module(f"{__name__}._public")
        except ModuleNotFoundError as error:
            error.add_note("Only civa_jax.pure works without it. `pip install .` brings the rest.")
            raise
        if name != "__all__" and name not in public.__all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(public, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__getattr__("__all__")})
