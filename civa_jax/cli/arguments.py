"""The commands, each with its flags, and parsing a command line."""

import argparse
from collections.abc import Sequence
from typing import Any

import civa_jax
from civa_jax.cli import flags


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
    flags.add_inputs(fit)
    flags.add_output(fit, None)
    flags.add_method(fit)
    flags.add_task(fit, may_guide=True)
    flags.add_analysis(fit)
    flags.add_running(fit)

    apply = command(
        "apply",
        "give new people the networks of an earlier result, without solving again",
        "civa apply DIR BOLD... --out NEW [options]",
    )
    apply.epilog = (
        "Time courses are cleaned as in the earlier result, unless a flag says otherwise."
    )
    apply.add_argument("study", metavar="DIR", help="a result of civa fit")
    flags.add_scans(apply)(
        "--references",
        nargs="+",
        metavar="TEMPLATE",
        help="only for a result in format 1, whose template has moved",
    )
    apply.add_argument(
        "--refine",
        action=argparse.BooleanOptionalAction,
        help="default: on. Without it, each scan is solved against a result of low rank",
    )
    apply.add_argument(
        "--pool",
        action=argparse.BooleanOptionalAction,
        help="pool the maps with the earlier cohort's (default: as in the earlier result)",
    )
    flags.add_preparation(apply, "preparation (default: as in the earlier result)")
    flags.add_task(apply, may_guide=False)
    flags.add_output(apply, None)
    flags.add_analysis(apply)
    flags.add_running(apply)

    report = command("report", "redo a result's statistics and report, without solving again")
    report.add_argument("study", metavar="DIR", help="a result of civa fit")
    for name in ("design", "group", "variable", "paired"):
        report.add_argument(
            f"--no-{name}", dest=name, action="store_const", const=None, help=f"undo --{name}"
        )
    report.add_argument(
        "--exclude",
        nargs="*",
        metavar="ID",
        help="leave these scans or people out of the statistics; with no ID, take all back",
    )
    flags.add_analysis(report)
    flags.add_workers(report)

    compare = command("compare", "compare the first result with others of the same subjects")
    compare.add_argument("studies", nargs="+", metavar="DIR", help="results of civa fit")
    compare.add_argument("--alpha", type=float, help="the false discovery rate (default: 0.05)")
    flags.add_output(compare, "civa-comparison")

    demo = command("demo", "simulate a small cohort, fit it, and score the result")
    demo.add_argument("--seed", type=int, default=0, help="of the simulation (default: 0)")
    flags.add_output(demo, "civa-demo")

    templates = command("templates", "list the templates that --references takes by name")
    templates.add_argument(
        "names", nargs="*", default=[], metavar="NAME", help="download these now, for use offline"
    )

    cache = command("cache", "show the cache's place and size")
    for each in (templates, cache):
        each.add_argument("--cache", metavar="DIR", default=True, help="default: the user's cache")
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
