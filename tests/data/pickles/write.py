"""Pickle tiny simulated examples of a release's public classes. Run it in that release's checkout.

python write.py OUT.pickle.xz RESULT_FOLDER...
"""

import lzma
import pickle
import sys
import tempfile
import warnings

import jax
import numpy as np

import civa_jax
from civa_jax import fmri, plots, pure

warnings.simplefilter("ignore")
jax.config.update("jax_enable_x64", True)
data = civa_jax.simulate_hybrid(n_subjects=3, n_components=3, n_voxels=256)
given = data.x, data.references[:2]
moments = jax.device_get(civa_jax.prepare(*given))
start = pure.random_start(jax.random.key(0), moments)
terms = [civa_jax.iva_g(), civa_jax.civa_fixed(0.3), civa_jax.pt_civa(), civa_jax.ar_civa()]
terms += [civa_jax.tf_civa(2.0), civa_jax.tf_civa() + 0.5 * civa_jax.ar_civa()]
solvers = [civa_jax.Sweep(decay=0.9), civa_jax.QuasiNewton(tol=1e-4)]
studies = [fmri.load_study(folder) for folder in sys.argv[2:]]
kept = {
    "names": {
        (module.__name__, name): getattr(module, name)
        for module in (civa_jax, pure, fmri, plots)
        for name in module.__all__
        if name != "pure"
    },
    "data": data,
    "moments": moments,
    "terms": terms,
    "results": [civa_jax.fit(moments, method=term, max_iter=5) for term in terms],
    "grid": civa_jax.fit_grid(moments, None, terms[-2:], n_runs=2),
    "path": civa_jax.lambda_path(*given, [1, 10]),
    "report": civa_jax.check_term("tf-civa", moments),
    "estimate": civa_jax.Estimate(np.asarray(start), moments),
    "error": civa_jax.InputError("text"),
    "test": fmri.group_test(np.arange(12.0).reshape(6, 2) ** 2, list("aaabbb")),
    "comparison": fmri.Comparison(table=None, cross_joint_isi={}, power_ratio={}, paired={}),
    "studies": studies,
    "networks": [study.networks for study in studies],
}
if hasattr(civa_jax, "fit_series"):
    solvers.append(civa_jax.QuasiNewton(settle=1e-9))
    scans = civa_jax.simulate_scans(n_subjects=2, n_volumes=20, voxel_size=24)
    kept["scans"], kept["series"] = scans, civa_jax.fit_series(scans.series, scans.references)
    kept["stability"] = civa_jax.fit_resamples(*given, n_resamples=2)
    kept["density"] = jax.device_get(pure.with_density(terms[0], "laplace", data.x))
    kept["spaces"] = [(study.space, study.analysis_record) for study in studies]
if hasattr(fmri, "dynamic_fnc"):
    from civa_jax.estimators import ConstrainedIVA

    more = civa_jax.simulate_scans(n_subjects=4, n_volumes=30, n_references=3, voxel_size=24)
    step = ConstrainedIVA(more.references, "connectivity", connectivity="tangent").fit(more.series)
    kept["estimator"] = step, more.series[:1], step.transform(more.series[:1])
    kept["dynamics"] = fmri.dynamic_fnc(more.timecourses, 4, 2)
    kept["f_test"] = fmri.design_test(np.arange(6.0) ** 2, {"arm": [*"aabbcc"]}, "arm")
kept["solvers"] = solvers
kept["solutions"] = jax.device_get([pure.solve(start, moments, terms[4], s, 2) for s in solvers])
with tempfile.TemporaryDirectory() as folder:
    cohort = vars(fmri.simulate_cohort(folder, n_subjects=4, n_volumes=20))
kept["cohort"] = fmri.Cohort(**dict.fromkeys(cohort) | {"planted": cohort["planted"]})
with lzma.open(sys.argv[1], "wb") as file:
    pickle.dump(kept, file)
