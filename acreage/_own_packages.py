"""Keeps a user's own `flows/` or `tasks.py` from standing in for Acreage's packages."""

import sys
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_GENERIC = ("estimators", "warehouse", "tasks", "flows")


def claim() -> None:
    """Import the four packages from beside this one. Only for processes that Acreage owns."""
    for name in _GENERIC:
        origin = getattr(sys.modules.get(name), "__file__", None)
        if origin is None or Path(origin).resolve().parent != ROOT / name:
            for loaded in [module for module in sys.modules if module.partition(".")[0] == name]:
                del sys.modules[loaded]
    sys.path.insert(0, str(ROOT))
    try:
        for name in _GENERIC:
            import_module(name)
    finally:
        sys.path.remove(str(ROOT))


def python_running(module: str) -> list[str]:
    """The command that runs a module's `main` with nothing imported from the working folder."""
    start = (
        "import sys; sys.path.insert(0, sys.argv.pop(1)); import acreage; del sys.path[0]; "
        f"from {module} import main; main()"
    )
    return [sys.executable, "-P", "-c", start, str(ROOT)]
