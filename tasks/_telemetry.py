"""Survey points are confidential, so nothing calls out unless the user turns it on."""

import os

_OFF = {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "DO_NOT_TRACK": "1",
}


def keep_private() -> None:
    """Prefect reads its settings when it is imported, so this must come first."""
    for name, value in _OFF.items():
        os.environ.setdefault(name, value)
