"""Reruns the speed benchmarks, and prints their tables as Markdown."""

import os

# One thread on every side: the peers' processes inherit these.
os.environ.update({f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")})

from benchmarks._suite import Suite, absolute
from benchmarks.speed._options import Options


def main() -> None:
    suite = Suite("benchmarks.speed", __doc__)
    add = suite.parser.add_argument
    add("--reference", type=absolute, metavar="DIR", help="the folder that holds gd_input.csv")
    add("--peers", type=absolute, metavar="PYTHON", help="a Python with the packages of peers.txt")
    given = suite.parser.parse_args()
    options = Options(given.data, given.reference, given.peers)
    for name, path in vars(options).items():
        if path is not None and not path.exists():
            suite.parser.error(f"--{name}: {path} does not exist")
    suite.run(given.names, options)


if __name__ == "__main__":
    main()
