"""The arguments of `acreage evaluate`."""

from argparse import ArgumentParser


def add_evaluate_options(parser: ArgumentParser) -> None:
    parser.add_argument("--repetitions", type=int, default=50, help="samples to draw")
