"""`STUDY OUT WORKERS`: a run's reading, fitting and publishing, with no Prefect."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tasks._children import CHILDREN, in_child
from tasks._jobs import Job, compute_result
from tasks._run import Run
from warehouse._run_record import Request


def main(study: str, out: str, workers: str) -> None:
    def compute(job: Job) -> None:
        in_child(compute_result, job, "", time_limit=job.time_limit)
        run.finish(job, "")

    CHILDREN.start(int(workers))
    with Run(Request(study=Path(study)), Path(out)) as run:
        run.prepare()
        with ThreadPoolExecutor(int(workers)) as pool:
            list(pool.map(compute, run.jobs))
        CHILDREN.halt()
        run.publish()


if __name__ == "__main__":
    main(*sys.argv[1:])
