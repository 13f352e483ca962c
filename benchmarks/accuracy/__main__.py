"""Reruns the accuracy simulations, and prints their tables as Markdown."""

import os

# As in a run's workers: one thread, so that sums add up in one order.
os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

from acreage._cli import positive
from benchmarks._suite import Suite


def main() -> None:
    suite = Suite("benchmarks.accuracy", __doc__)
    suite.parser.add_argument(
        "--repetitions", type=positive, metavar="N", help="default: each simulation's own"
    )
    options = suite.parser.parse_args()
    if options.data is None or not options.data.is_dir():
        suite.parser.error("give --data the folder of public data")
    given = {"repetitions": options.repetitions} if options.repetitions else {}
    suite.run(options.names, options.data, **given)


if __name__ == "__main__":
    main()
