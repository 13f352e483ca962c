"""One Prefect-free module for each model, named as the model is in the study file."""

from importlib import import_module
from typing import Any

from tasks._model import Model
from warehouse._study.analysis import Analysis


def model_for(settings: Analysis) -> Model[Any]:
    """An instance of the class that the model's module names as `MODEL`."""
    return import_module(f"{__name__}.{settings.model}").MODEL(settings)
