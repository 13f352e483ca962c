"""The arguments of `acreage evaluate`."""

from argparse import ArgumentParser, ArgumentTypeError

from acreage._cli import _names, _path, positive


def _fraction(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a number between 0 and 1, such as 0.2")


def _repetitions(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise ArgumentTypeError(f"{text!r} is not a whole number of 2 or more")
    return int(text)


def add_evaluate_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=_path, metavar="DIR", help="default: NAME-evaluation beside NAME.toml")
    add("--repetitions", type=_repetitions, default=100, metavar="N", help="samples; default: 100")
    add(
        "--population", type=_path, metavar="FILE",
        help="draw from this file, which has the sample's columns; default: from the sample",
    )  # fmt: skip
    add(
        "--fraction", type=_fraction, metavar="F",
        help="of each stratum's PSUs; default: 0.2, or with --population as many as the sample has",
    )  # fmt: skip
    add(
        "--strata", choices=("auto", "study", "areas", "none"), default="auto",
        help="default: the study's, or wider ones where those are too small to sample",
    )  # fmt: skip
    chance = parser.add_mutually_exclusive_group().add_argument
    chance("--size-column", metavar="COLUMN", help="draw in proportion to this; default: weight")
    chance("--equal-probability", action="store_true", help="draw a stratum's PSUs alike")
    add("--states", type=_names, default=[], metavar="IA,IL", help="evaluate only these")
    add("--analyses", type=_names, default=[], metavar="A,B", help="evaluate only these")
    add("--no-comparator", action="store_true", help="add no multinomial model to a composition")
    add("--seed", type=int, metavar="N", help="default: the study's")
    add("--workers", type=positive, metavar="N", help="fits at once; they never change a figure")
    add("--quiet", action="store_true", help="print failures only")
