"""The Prefect flows: the DAG and nothing else."""

from tasks._telemetry import keep_private as _keep_private

_keep_private()
