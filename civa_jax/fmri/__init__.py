"""From scans' files to networks, statistics and a report, and each piece as a plain function."""

from civa_jax.fmri.analysis.cleaning import clean_timecourses
from civa_jax.fmri.analysis.comparison import Comparison
from civa_jax.fmri.analysis.spectra import power_ratio, power_spectra
from civa_jax.fmri.connectome.dynamic import Dynamics, dynamic_fnc
from civa_jax.fmri.connectome.fnc_kinds import cohort_fnc, fnc, mean_fnc
from civa_jax.fmri.demo import Cohort, simulate_cohort
from civa_jax.fmri.designs.any_design import FTest, design_test
from civa_jax.fmri.designs.pair_tests import (
    fnc_association,
    fnc_design,
    fnc_difference,
    paired_fnc_difference,
)
from civa_jax.fmri.designs.t_tests import TTest, group_test, paired_test
from civa_jax.fmri.pipeline import apply_study, dry_run, fit_study, report_study
from civa_jax.fmri.reporting.comparison_page import compare_studies
from civa_jax.fmri.results.study import Study, load_study

__all__ = [
    "Cohort",
    "Comparison",
    "Dynamics",
    "FTest",
    "Study",
    "TTest",
    "apply_study",
    "clean_timecourses",
    "cohort_fnc",
    "compare_studies",
    "design_test",
    "dry_run",
    "dynamic_fnc",
    "fit_study",
    "fnc",
    "fnc_association",
    "fnc_design",
    "fnc_difference",
    "group_test",
    "load_study",
    "mean_fnc",
    "paired_fnc_difference",
    "paired_test",
    "power_ratio",
    "power_spectra",
    "report_study",
    "simulate_cohort",
]
