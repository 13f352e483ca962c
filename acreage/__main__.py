"""The `acreage` command."""

import sys

from acreage._own_packages import claim


def main() -> None:
    claim()
    from acreage._cli import run_command

    sys.exit(run_command(sys.argv[1:]))


if __name__ == "__main__":
    main()
