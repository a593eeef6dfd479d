"""The module names of earlier releases, by which users' pickles ask for classes and functions."""

import importlib
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# An old name, and the module that now has what a pickle can hold of it. No row is ever removed.
MOVED = {
    "core.isi": "core.metrics",
    "cost": "pure",
    "estimate": "core.estimate",
    "fmri.analysis.connectivity": "fmri",
    "fmri.analysis.statistics": "fmri",
    "fmri.analysis.timecourses": "fmri",
    "fmri.application": "fmri",
    "fmri.compare": "fmri",
    "fmri.connectivity": "fmri",
    "fmri.inputs.scans": "fmri.inputs.runs.scans",
    "fmri.reporting.comparison": "fmri",
    "fmri.results.record": "fmri.results.schema",
    "fmri.spaces.cifti": "fmri.spaces.formats.cifti",
    "fmri.spaces.grid": "fmri.spaces.volume",
    "fmri.spaces.hemispheres": "fmri.spaces.formats.hemispheres",
    "fmri.spaces.tables": "fmri.spaces.formats.parcel_series",
    "fmri.statistics": "fmri",
    "fmri.study": "fmri",
    "fmri.timecourses": "fmri",
    "interference": "core.metrics",
    "linalg": "core.linalg",
    "moments": "core.moments",
    "objective": "core.objective",
    "plots.connectivity": "plots",
    "series.fitting": "series.fit_series",
    "shell": "fitting",
    "shell.fitting": "fitting.calls",
    "shell.preparation": "fitting.data.preparation",
    "shell.resampling": "studies.resampling",
    "shell.results": "fitting.results.containers",
    "shell.term_check": "fitting.checks.term_check",
    "shell.tuning": "studies.lambda_choice",
    "simulate": "simulation.hybrid",
    "simulate_noisy": "simulation.noisy_scans",
    "solvers": "core.solvers",
    "solvers.base": "core.solvers.base",
    "solvers.curvature": "core.solvers.curvature",
    "solvers.driver": "core.solvers.driver",
    "solvers.optax_solver": "core.solvers.optax_solver",
    "solvers.quasi_newton": "core.solvers.quasi_newton",
    "solvers.starts": "core.solvers.starts",
    "solvers.sweep": "core.solvers.sweep",
    "solvers.watch": "core.solvers.settling",
    "terms": "core.terms",
    "terms.base": "core.terms.base",
    "terms.density": "core.terms.density",
    "terms.threshold_free": "core.terms.threshold_free",
    "terms.thresholded": "core.terms.thresholded",
}


class OldNames(MetaPathFinder, Loader):
    """Imports an old name as a module that hands on its successor's names."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        """Answer for the names in `MOVED` alone."""
        package, _dot, old = name.partition(".")
        is_old = package == __package__ and old in MOVED
        return ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        """Look a name up among the old module's own modules, and then in its successor."""
        old = module.__name__.partition(".")[2]

        def find(name: str) -> object:
            if f"{old}.{name}" in MOVED:
                return importlib.import_module(f"{module.__name__}.{name}")
            return getattr(importlib.import_module(f"{__package__}.{MOVED[old]}"), name)

        vars(module)["__getattr__"] = find
