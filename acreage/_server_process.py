"""The Prefect server's process. It lives only as long as the pipe from its parent.

It prints its port, imports Prefect, waits for a line on its input, opens the database, and prints
"ready". Until that line it may be killed freely; after it, it ends only once any migration is done.
"""

import asyncio
import os
import signal
import socket
import sys
import threading
from pathlib import Path


def main() -> None:
    host, port, mode = sys.argv[1:]
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = os.fdopen(os.dup(sys.stdout.fileno()), "w", buffering=1)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, int(port)), family=family)
    except (OSError, OverflowError) as error:
        sys.exit(str(error))
    bound = listener.getsockname()[1]
    # Prefect's default lets any web page that the user visits call the API.
    os.environ.setdefault("PREFECT_SERVER_CORS_ALLOWED_ORIGINS", f"http://127.0.0.1:{bound}")
    print(bound, file=parent)

    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    app = create_app(ephemeral=mode == "temporary", final=True)
    if not sys.stdin.readline():
        return
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=1))

    def end_with_parent() -> None:
        sys.stdin.read()
        server.should_exit = True

    async def serve() -> None:
        # Two first starts at once would both try to create Prefect's tables.
        with FileLock(Path(get_current_settings().home) / "acreage-start.lock"):
            serving = asyncio.create_task(server.serve([listener]))
            while not (server.started or serving.done()):
                await asyncio.sleep(0.02)
        if server.started and not server.should_exit:
            print("ready", file=parent)
        await serving
        os._exit(0)  # the database's threads are slow to wind down, and hold nothing unsaved

    threading.Thread(target=end_with_parent, daemon=True).start()
    asyncio.run(serve())
