"""Runs every trial on every sample, in child processes."""

import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from tempfile import TemporaryDirectory

from tasks._children import CHILDREN, in_child
from tasks._evaluation.trials import Outcome, Trial, blank_outcome, run_saved
from tasks._faults import StateFault, TransientFault
from warehouse._study.study import Study


def _attempt(trial: Trial, path: Path, study: Study, repetition: int) -> Outcome:
    limit = study.run.time_limit * len(trial.states)
    for _ in range(1 + study.run.retries):
        try:
            return in_child(run_saved, path, study.seed, repetition, time_limit=limit)
        except (StateFault, TransientFault) as fault:
            reason = str(fault)
            if isinstance(fault, StateFault):
                break
    outcome = blank_outcome(trial)
    outcome.failures = {data.state: reason for data in trial.states}
    return outcome


def run_trials(
    trials: list[Trial], study: Study, repetitions: int, workers: int, done: Callable[[], None]
) -> dict[Trial, list[Outcome]]:
    """Each trial's outcomes, in the order of the repetitions."""
    # The folder holds sample rows. Only this user can read it, and it goes however the run ends.
    with TemporaryDirectory(prefix="acreage-") as folder, ThreadPoolExecutor(workers) as threads:
        try:
            CHILDREN.start(min(workers, repetitions * len(trials)))
            futures = {}
            for number, trial in enumerate(trials):
                path = Path(folder, str(number))
                path.write_bytes(pickle.dumps(trial))
                futures[trial] = [
                    threads.submit(_attempt, trial, path, study, r) for r in range(repetitions)
                ]
            for _ in as_completed(future for own in futures.values() for future in own):
                done()
            return {trial: [future.result() for future in own] for trial, own in futures.items()}
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
            CHILDREN.halt()
