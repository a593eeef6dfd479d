"""The groups of flags. Each flag is the keyword of the same name in `civa_jax.fmri`."""

import argparse
from typing import Any

# The library's own lists would bring JAX with them. A test holds that they are the same.
METHODS = ("iva-g", "civa-fixed", "pt-civa", "ar-civa", "tf-civa", "iva-l-sos")
SOLVERS, STARTS = ("sweep", "quasi-newton"), ("random", "references")
PRESETS = ("paper", "cohort")
CONNECTIVITIES = ("correlation", "partial", "tangent")


def _group(parser: argparse.ArgumentParser, title: str) -> Any:
    return parser.add_argument_group(title).add_argument


def _frequency(text: str) -> float | None:
    return None if text.lower() in ("none", "off", "0") else float(text)


def _count(text: str) -> int | str:
    try:
        return "auto" if text.lower() == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor auto") from None


def _rank(text: str) -> int | str:
    return "full" if text.lower() == "full" else _count(text)


def _density(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def add_output(parser: argparse.ArgumentParser, default: str | None) -> None:
    """Add the result's folder, which is required unless it has a default."""
    add = _group(parser, "output")
    where = f" (default: {default})" if default else ""
    add(
        "--out",
        metavar="DIR",
        required=default is None,
        default=default,
        help=f"the result folder{where}",
    )
    add("--overwrite", action="store_true", default=False, help="replace an earlier result there")


def add_scans(parser: argparse.ArgumentParser) -> Any:
    """Add the flags that find scans, and return a way to add more to the group "input"."""
    add_input = _group(parser, "input")
    add_input(
        "scans",
        nargs="*",
        action="extend",
        default=[],
        metavar="BOLD",
        help="scans (NIfTI, AFNI, CIFTI, GIFTI, mgz or parcel tables), patterns, folders of 3D "
        "volumes, a list of these, or a folder of fMRIPrep, XCP-D or the HCP",
    )
    add_input(
        "--manifest",
        metavar="FILE",
        help="in place of BOLD, a table with a row a run: file, person, and optionally session, "
        "run, tr, mask, confounds and the participants' columns",
    )
    add_input("--exclude", nargs="+", metavar="ID", help="leave out these scans or people")
    add_input(
        "--parcels-in", choices=["columns", "rows"], help="of tables (default: told from the files)"
    )
    add = _group(parser, "folders of fMRIPrep, XCP-D or the HCP")
    add("--task", help="needed if there are several")
    add("--space", help="such as fsLR or fsaverage5; MNI152NLin6Asym:res-2 also picks a version")
    add("--participant-label", nargs="+", metavar="LABEL", help="use only these people")
    add("--session", nargs="+", metavar="LABEL", help="use only these sessions")
    return add_input


def add_preparation(parser: argparse.ArgumentParser, title: str) -> None:
    """Add what is done to each run before it is reduced."""
    add = _group(parser, title)
    add("--join-runs", action=argparse.BooleanOptionalAction, help="join a person's runs in time")
    add("--drop-volumes", type=int, metavar="COUNT", help="drop each run's first volumes")
    add("--smoothing", type=float, metavar="FWHM", help="smooth by this many mm")
    add(
        "--confounds",
        metavar="STRATEGY",
        help="regress out fMRIPrep's: motion, simple, simple-gsr, scrubbing, compcor or none; "
        "all takes every column of a table",
    )
    add(
        "--auto-censor",
        action=argparse.BooleanOptionalAction,
        help="censor blank and unsteady volumes, and XCP-D's outliers (default: on)",
    )


def add_task(parser: argparse.ArgumentParser, may_guide: bool) -> None:
    """Add a task's events."""
    add = _group(parser, "a task")
    add(
        "--events",
        nargs="?",
        const=True,
        metavar="PATH",
        help="BIDS events: a file for all, a pattern with {id}, or the raw dataset; with no PATH, "
        "each scan's own",
    )
    add("--conditions", nargs="+", metavar="NAME", help="use only these trial types")
    if may_guide:
        add(
            "--task-weight",
            type=float,
            metavar="LAMBDA",
            help="of a further component for each condition (default: 100); 0 adds none",
        )


def add_inputs(parser: argparse.ArgumentParser) -> None:
    """Add a fit's scans, template and places, and their reduction."""
    add = add_scans(parser)
    add(
        "--references",
        nargs="+",
        required=True,
        metavar="TEMPLATE",
        help="files of maps, an atlas of labels, or a name from civa templates, such as neuromark",
    )
    add("--mask", help="the voxels to use (default: fMRIPrep's masks, else automatic)")
    add("--labels", metavar="FILE", help="the maps' domains or names, or numbers that select some")
    add = _group(parser, "parcels and surfaces")
    add("--atlas", metavar="FILE", help="the labels of a table's parcels, to average a template")
    pair: dict[str, Any] = {"nargs": 2, "metavar": ("LEFT", "RIGHT")}
    add("--surface", **pair, help="the meshes to draw maps on (default: fsaverage5's, if they fit)")
    add("--sphere", **pair, help="the spheres on which the evidence check rotates references")
    add_preparation(parser, "preparation")
    add = _group(parser, "reduction")
    add(
        "--no-scale-voxels",
        dest="scale_voxels",
        action="store_false",
        help="keep each voxel's own variance",
    )
    add(
        "--components",
        type=_count,
        metavar="N",
        help="a number, or auto to estimate it (default: a few more than the references)",
    )


def add_method(parser: argparse.ArgumentParser) -> None:
    """Add the cost and its solver."""
    add = _group(parser, "method")
    add(
        "--preset",
        choices=PRESETS,
        help="cohort, the advised way, is --fast --rank auto --pool; paper is the defaults. Any "
        "flag that is given wins",
    )
    add("--method", choices=METHODS, help="default: tf-civa")
    add(
        "--density",
        type=_density,
        help="of the sources: gaussian (the default), laplace, laplace-sos, or a number for the "
        "shape of a generalised Gaussian",
    )
    add("--lambda", "--lam", dest="lam", type=float, help="tf-civa's weight (default: 100)")
    add("--rho", type=float, help="civa-fixed's threshold (default: 0.5)")
    add("--gamma", type=float, help="the penalty (default: 100 for ar-civa, 3 for the other two)")
    add("--mu-max", type=float, help="ar-civa's cap on the multipliers (default: 1)")
    add("--thresholds", type=float, nargs="+", metavar="RHO", help="the grid of pt-civa or ar-civa")
    add(
        "--shrinkage", type=float, metavar="DELTA", help="of the cross-subject moments (default: 0)"
    )
    add(
        "--rank",
        type=_rank,
        metavar="P",
        help="auto or a number: subjects meet through so many shared maps, at a cost linear in "
        "their number (default: full, where that can work)",
    )
    add(
        "--refine",
        action=argparse.BooleanOptionalAction,
        help="take a second look at each whole scan: not in the paper, but advised for real scans",
    )
    add(
        "--pool",
        action=argparse.BooleanOptionalAction,
        help="refine, and draw each map towards the cohort's as far as it is noise",
    )
    add = _group(parser, "solver")
    add(
        "--fast",
        action=argparse.BooleanOptionalAction,
        help="short for --solver quasi-newton --settle 5e-4 --init references --moments-dtype "
        "float32; any flag that is given wins",
    )
    add("--runs", type=int, metavar="R", help="keep the most consistent of R runs (default: 1)")
    add("--seed", type=int, metavar="S", help="of the first run (default: 0)")
    add(
        "--solver",
        choices=SOLVERS,
        help="default: sweep; quasi-newton with a --density, if the method allows",
    )
    add("--init", choices=STARTS, help="default: random")
    add("--max-iter", type=int, metavar="COUNT", help="default: 1000")
    add("--tol", type=float, help="the solver's tolerance")
    add(
        "--settle",
        type=float,
        metavar="CHANGE",
        help="also stop quasi-newton when the referenced networks change by less; 0 turns it off",
    )
    add("--dtype", choices=["float64", "float32"], help="of the arithmetic (default: float64)")
    add(
        "--moments-dtype",
        choices=["float64", "float32"],
        help="of the stored moments (default: --dtype)",
    )


def add_analysis(parser: argparse.ArgumentParser) -> None:
    """Add the cleaning of time courses, and the tests."""
    switch = argparse.BooleanOptionalAction
    add = _group(parser, "time courses")
    add("--tr", type=float, metavar="SECONDS", help="default: the sidecar's, else the header's")
    add("--detrend", action=switch, help="default: on")
    add(
        "--timecourse-confounds",
        metavar="PATTERN",
        help="tables to regress out, as in 'rp_{id}.txt'",
    )
    add("--despike", action=switch, help="default: on")
    add("--low-pass", type=_frequency, metavar="HZ", help="default: 0.15; 'none' turns it off")
    add("--high-pass", type=_frequency, metavar="HZ", help="default: none")
    add = _group(parser, "connectivity")
    add("--connectivity", choices=CONNECTIVITIES, help="the measure (default: correlation)")
    add("--dynamic", action=switch, help="find states in sliding windows, and test for change")
    add("--window", type=float, metavar="SECONDS", help="of --dynamic (default: 44)")
    add("--states", type=_count, metavar="COUNT", help="of --dynamic (default: auto)")
    add = _group(parser, "tests")
    add("--participants", metavar="FILE", help="a table with a row a person")
    add("--design", metavar="FORMULA", help="a linear model, as in 'group * age + site'")
    add("--test", metavar="TERM", help="the term of the design to test, as in group:age")
    add("--group", metavar="COLUMN", help="compare the two groups in this column")
    add(
        "--contrast",
        nargs=2,
        metavar=("A", "B"),
        help="test A minus B (default: in alphabetical order)",
    )
    add("--variable", metavar="COLUMN", help="test a continuous measure, such as age")
    add("--covariates", nargs="+", metavar="COLUMN", help="adjust --group and --variable for these")
    add(
        "--pooled",
        action=switch,
        help="assume equal variances (default: one for each tested group, as in Welch's test)",
    )
    add(
        "--paired",
        nargs=2,
        metavar=("A", "B"),
        help="test session A minus B within people (default: the two, where there are two), and "
        "apply the design to that change",
    )
    add("--permutations", type=int, metavar="COUNT", help="add family-wise p to the tests of FNC")
    add("--alpha", type=float, help="the false discovery rate (default: 0.05)")


def add_workers(parser: argparse.ArgumentParser) -> Any:
    """Add where scans are worked on, and return a way to add more to that group."""
    add = _group(parser, "running")
    add(
        "--jobs",
        type=int,
        metavar="COUNT",
        help="scans to work on at once (default: one for each core, as memory allows)",
    )
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="give the scans to a Dask cluster that shares the file system",
    )
    return add


def add_running(parser: argparse.ArgumentParser) -> None:
    """Add the workers, the dry run and the cache."""
    add = add_workers(parser)
    add("--dry-run", action="store_true", default=False, help="check and describe the job only")
    add("--write-manifest", metavar="FILE", help="with --dry-run: save who is who, for editing")
    add(
        "--cache",
        metavar="DIR",
        default=True,
        help="for resuming (default: the user's cache folder)",
    )
    add("--no-cache", dest="cache", action="store_false", help="keep nothing for later runs")
