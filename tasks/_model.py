"""The stages that a model provides, and one state's way through them."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from warehouse._stage import Stage
from warehouse._state_data import StateData
from warehouse._study.analysis import Analysis

SettingsT = TypeVar("SettingsT", bound=Analysis)


def random_stream(seed: int, *names: str) -> np.random.Generator:
    """A generator that depends on the seed and the names alone, never on order or workers."""
    digest = hashlib.sha256("\x1f".join([str(seed), *names]).encode()).digest()
    return np.random.default_rng(int.from_bytes(digest))


class StateWork:
    """One state's data and stages. A stage is computed when it is first asked for."""

    def __init__(self, model: "Model[Any]", data: StateData, seed: int) -> None:
        self.model = model
        self.data = data
        self.seed = seed

    def generator(self, stage: str) -> np.random.Generator:
        return random_stream(self.seed, self.model.settings.name, self.data.state, stage)

    def _stage(self, name: str) -> Stage:
        return getattr(self.model, name)(self)

    @cached_property
    def direct(self) -> Stage:
        return self._stage("direct")

    @cached_property
    def covariates(self) -> Stage:
        return self._stage("covariates")

    @cached_property
    def fit(self) -> Stage:
        return self._stage("fit")


class Model(ABC, Generic[SettingsT]):
    """Maps a state's tables to an estimator, stage by stage.

    Each stage may run in another process, so an instance keeps nothing but its settings. A stage
    that cannot go on raises `EstimationError` or `InputError`, which fails its state alone.
    """

    def __init__(self, settings: SettingsT) -> None:
        self.settings = settings

    @abstractmethod
    def direct(self, work: StateWork) -> Stage:
        """Direct estimates and their sampling variances."""

    def covariates(self, work: StateWork) -> Stage:
        """The model's covariates. May use `work.direct`."""
        return Stage()

    def fit(self, work: StateWork) -> Stage:
        """The state's own fit. It sets `borrows` when it needs the pooled stage."""
        return Stage()

    def pool(self, states: Sequence[StateWork], rng: np.random.Generator) -> Stage:
        """What is learnt across all sound states. Runs only when some state borrows."""
        return Stage()

    @abstractmethod
    def benchmark(self, work: StateWork, pooled: Stage | None) -> Stage:
        """The rows to release. `pooled` is given when the state's fit borrows."""
