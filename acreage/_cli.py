"""The command line's arguments and exit statuses. Nothing heavy is imported until it is needed."""

import csv
import os
import signal
import sys
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Sequence
from pathlib import Path

from warehouse._problems import InputError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def _names(text: str) -> list[str]:
    fields = next(csv.reader([text], skipinitialspace=True), [])
    if not (names := [field.strip() for field in fields if field.strip()]):
        raise ArgumentTypeError("give one name, or several with commas between")
    return names


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _path(text: str) -> Path:
    return Path(text).expanduser().absolute()


def _data_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--data", type=_path, default=os.environ.get("ACREAGE_DATA") or None, metavar="DIR",
        help="the folder that {data} stands for in the study (default: $ACREAGE_DATA)",
    )  # fmt: skip


def _worker_options(parser: ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=positive, metavar="N", help="states fitted at once")
    where.add_argument("--scheduler", metavar="ADDRESS", help="fit on this Dask cluster")


def _run_options(parser: ArgumentParser) -> None:
    _worker_options(parser)
    add = parser.add_argument
    add("--allow-partial", action="store_true", help="publish the other states when some fail")
    add("--quiet", action="store_true", help="print failures only")


def _parser() -> ArgumentParser:
    from acreage import __version__

    parser = ArgumentParser(
        prog="acreage",
        description="County estimates from land surveys. Start with `acreage demo`.",
        epilog="Exit status: 0 published, 1 a state or the run failed, 2 bad input or usage.",
    )
    parser.add_argument("--version", action="version", version=f"acreage {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, subject: str | None = None) -> ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if subject == "study":
            sub.add_argument("study", type=_path, metavar="STUDY", help="the study file")
            _data_option(sub)
        elif subject == "folder":
            sub.add_argument("out", type=_path, metavar="DIR", help="the output folder")
        return sub

    sub = command("demo", "write a synthetic study and run every model on it")
    sub.add_argument("out", type=_path, nargs="?", default="acreage-demo", metavar="DIR")
    _run_options(sub)

    sub = command("init", "draft a study from your files")
    sub.add_argument("files", type=_path, nargs="+", metavar="FILE")
    sub.add_argument("--out", type=_path, default="study.toml", help="default: study.toml")

    command("check", "list every problem in a study's input", "study")

    sub = command("run", "fit a study and publish it", "study")
    sub.add_argument("--out", type=_path, metavar="DIR", help="default: beside the study")
    sub.add_argument("--states", type=_names, default=[], metavar="IA,IL", help="fit only these")
    sub.add_argument("--analyses", type=_names, default=[], metavar="A,B", help="fit only these")
    _run_options(sub)

    _run_options(command("retry", "repeat the last run's failed states", "folder"))

    sub = command("status", "show how the last run ended", "folder")
    sub.add_argument("--json", action="store_true", help="a list with one entry for each state")

    sub = command("serve", "start the Prefect server and UI, with deployments for these studies")
    sub.add_argument("studies", type=_path, nargs="+", metavar="STUDY")
    sub.add_argument("--out", type=_path, metavar="DIR", help="default: beside each study")
    sub.add_argument("--host", default="127.0.0.1", help="beyond loopback needs a password")
    sub.add_argument("--port", type=int, default=4200, help="default: 4200; 0 takes a free one")
    sub.add_argument("--cron", help='also run on this schedule, such as "0 2 * * 1"')
    sub.add_argument("--timezone", default="UTC", help="of the schedule; default: UTC")
    _data_option(sub)
    _worker_options(sub)

    sub = command("evaluate", "compare a study's models by repeated sampling", "study")
    from acreage._evaluate_options import add_evaluate_options

    add_evaluate_options(sub)

    command("releases", "list the releases in the warehouse", "folder")

    sub = command("export", "write out the files of an earlier release", "folder")
    sub.add_argument("release", type=positive, metavar="RELEASE", help="its number")
    sub.add_argument("--to", type=_path, required=True, metavar="FOLDER", help="a new folder")

    sub = command("diff", "show what changed between two releases", "folder")
    sub.add_argument("old", type=positive, nargs="?", metavar="OLD", help="default: the one before")
    sub.add_argument("new", type=positive, nargs="?", metavar="NEW", help="default: the latest")
    sub.add_argument("--csv", type=_path, metavar="FILE", help="write every changed row here")

    sub = command("prune", "drop the stages and inputs of old runs; releases stay", "folder")
    sub.add_argument("--keep", type=positive, default=1, metavar="N", help="releases to spare")

    command("schema", "print the JSON Schema of a study file")
    return parser


def run_command(arguments: Sequence[str]) -> int:
    options = _parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from acreage import _commands

        return getattr(_commands, options.command)(options)
    except InputError as error:
        from acreage._display import show_problems

        show_problems(error.problems)
        return BAD_INPUT
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except OSError as error:
        print(f"acreage: {error}. Check the disk's space and permissions.", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        print("\nInterrupted. Finished states are kept for the next run.", file=sys.stderr)
        return INTERRUPTED
