"""One settings class for each model. The module's name is the model's name in the study file."""

import pkgutil
from functools import cache
from importlib import import_module

from warehouse._study.analysis import Analysis


def model_names() -> list[str]:
    return sorted(m.name for m in pkgutil.iter_modules(__path__) if not m.name.startswith("_"))


@cache
def settings_class(model: str) -> type[Analysis]:
    """The class that the model's module names as `SETTINGS`."""
    return import_module(f"{__name__}.{model}").SETTINGS
