"""The command's flags. Each is the keyword of the same name in `civa_jax.fmri`."""

import argparse
from collections.abc import Sequence
from typing import Any

import civa_jax

# The library's own lists would bring JAX with them. A test holds that they are the same.
METHODS = ("iva-g", "civa-fixed", "pt-civa", "ar-civa", "tf-civa", "iva-l-sos")
SOLVERS, STARTS = ("sweep", "quasi-newton"), ("random", "references")


def _group(parser: argparse.ArgumentParser, title: str) -> Any:
    return parser.add_argument_group(title).add_argument


def _frequency(text: str) -> float | None:
    return None if text.lower() in ("none", "off", "0") else float(text)


def _components(text: str) -> int | str:
    try:
        return "auto" if text.lower() == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor auto") from None


def _density(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _add_output(parser: argparse.ArgumentParser, default: str | None) -> None:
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


def _add_scans(parser: argparse.ArgumentParser) -> Any:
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
    add = _group(parser, "folders of fMRIPrep, XCP-D or the HCP")
    add("--task", help="needed if there are several")
    add("--space", help="such as fsLR or fsaverage5; MNI152NLin6Asym:res-2 also picks a version")
    add("--participant-label", nargs="+", metavar="LABEL", help="use only these people")
    add("--session", nargs="+", metavar="LABEL", help="use only these sessions")
    return add_input


def _add_preparation(parser: argparse.ArgumentParser, title: str) -> Any:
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
        help="censor volumes that are blank or not in the steady state (default: on)",
    )
    return add


def _add_inputs(parser: argparse.ArgumentParser) -> None:
    add = _add_scans(parser)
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
    _add_preparation(parser, "preparation")
    add = _group(parser, "reduction")
    add(
        "--no-scale-voxels",
        dest="scale_voxels",
        action="store_false",
        help="keep each voxel's own variance",
    )
    add(
        "--components",
        type=_components,
        metavar="N",
        help="a number, or auto to estimate it (default: a few more than the references)",
    )


def _add_method(parser: argparse.ArgumentParser) -> None:
    add = _group(parser, "method")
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
        "--refine",
        action="store_true",
        help="take a second look at each whole scan: not in the paper, but advised for real scans",
    )
    add = _group(parser, "solver")
    add(
        "--fast",
        action="store_true",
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


def _add_analysis(parser: argparse.ArgumentParser) -> None:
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
    add = _group(parser, "tests")
    add("--participants", metavar="FILE", help="a table with a row a person")
    add("--group", metavar="COLUMN", help="the column that holds the groups")
    add(
        "--contrast",
        nargs=2,
        metavar=("A", "B"),
        help="test A minus B (default: in alphabetical order)",
    )
    add("--variable", metavar="COLUMN", help="test a continuous measure, such as age")
    add("--covariates", nargs="+", metavar="COLUMN", help="adjust for these in a linear model")
    add("--pooled", action=switch, help="assume equal variances (default: Welch's test)")
    add(
        "--paired",
        nargs=2,
        metavar=("A", "B"),
        help="test session A minus B within people (default: the two, where there are two)",
    )
    add("--permutations", type=int, metavar="COUNT", help="add family-wise p to the tests of FNC")
    add("--alpha", type=float, help="the false discovery rate (default: 0.05)")


def _add_workers(parser: argparse.ArgumentParser) -> Any:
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


def _add_running(parser: argparse.ArgumentParser) -> None:
    add = _add_workers(parser)
    add("--dry-run", action="store_true", default=False, help="check and describe the job only")
    add("--write-manifest", metavar="FILE", help="with --dry-run: save who is who, for editing")
    add(
        "--cache",
        metavar="DIR",
        default=True,
        help="for resuming (default: the user's cache folder)",
    )
    add("--no-cache", dest="cache", action="store_false", help="keep nothing for later runs")


def make_parser() -> argparse.ArgumentParser:
    """Return the parser. A flag that is not given is absent, so the library's default holds."""
    parser = argparse.ArgumentParser(
        "civa", description="Constrained independent vector analysis of fMRI.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"civa-jax {civa_jax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, usage: str | None = None) -> argparse.ArgumentParser:
        # Abbreviations would turn every new flag into a break of someone's script.
        sub = commands.add_parser(
            name,
            help=text,
            description=text,
            usage=usage,
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
        )
        sub.add_argument("--quiet", action="store_true", default=False, help="no progress bars")
        return sub

    fit = command(
        "fit",
        "find each subject's networks, and write statistics and a report",
        "civa fit BOLD... --references TEMPLATE --out DIR [options]",
    )
    _add_inputs(fit)
    _add_output(fit, None)
    _add_method(fit)
    _add_analysis(fit)
    _add_running(fit)

    apply = command(
        "apply",
        "give new people the networks of an earlier result, without solving again",
        "civa apply DIR BOLD... --out NEW [options]",
    )
    apply.epilog = (
        "Time courses are cleaned as in the earlier result, unless a flag says otherwise."
    )
    apply.add_argument("study", metavar="DIR", help="a result of civa fit")
    _add_scans(apply)(
        "--references",
        nargs="+",
        metavar="TEMPLATE",
        help="only for a result in format 1, whose template has moved",
    )
    _add_preparation(apply, "preparation (default: as in the earlier result)")
    _add_output(apply, None)
    _add_analysis(apply)
    _add_running(apply)

    report = command("report", "redo a result's statistics and report, without solving again")
    report.add_argument("study", metavar="DIR", help="a result of civa fit")
    report.add_argument(
        "--no-group", dest="group", action="store_const", const=None, help="drop the group test"
    )
    report.add_argument(
        "--no-variable", dest="variable", action="store_const", const=None, help="drop its test"
    )
    report.add_argument(
        "--exclude",
        nargs="*",
        metavar="ID",
        help="leave these scans or people out of the statistics; with no ID, take all back",
    )
    _add_analysis(report)
    _add_workers(report)

    compare = command("compare", "compare the first result with others of the same subjects")
    compare.add_argument("studies", nargs="+", metavar="DIR", help="results of civa fit")
    compare.add_argument("--alpha", type=float, help="the false discovery rate (default: 0.05)")
    _add_output(compare, "civa-comparison")

    demo = command("demo", "simulate a small cohort, fit it, and score the result")
    demo.add_argument("--seed", type=int, default=0, help="of the simulation (default: 0)")
    _add_output(demo, "civa-demo")

    templates = command("templates", "list the templates that --references takes by name")
    templates.add_argument(
        "names", nargs="*", default=[], metavar="NAME", help="download these now, for use offline"
    )
    templates.add_argument(
        "--cache", metavar="DIR", default=True, help="default: the user's cache folder"
    )

    cache = command("cache", "show the cache's place and size")
    cache.add_argument(
        "--cache", metavar="DIR", default=True, help="default: the user's cache folder"
    )
    cache.add_argument("--clear", action="store_true", default=False, help="delete its contents")
    return parser


def parse(argv: Sequence[str] | None) -> dict[str, Any]:
    """Return the command and its keywords, or exit with a message."""
    parser = make_parser()
    known, left = parser.parse_known_args(argv)
    options = vars(known)
    # Where scans are optional, argparse leaves over those that follow a flag.
    if options.get("scans") == [] and not any(word.startswith("-") for word in left):
        options["scans"], left = left, []
    if left:
        parser.error(f"unrecognized arguments: {' '.join(left)}")
    if options.get("scans") == [] and "manifest" not in options:
        parser.error("the scans are required: give BOLD..., or --manifest FILE")
    if "write_manifest" in options and not options["dry_run"]:
        parser.error("--write-manifest goes with --dry-run")
    return options
