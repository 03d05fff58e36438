"""Build an uploaded model's artifact in a process of its own, under time and memory limits."""

import asyncio
import json
import os
import resource
import sys
import threading
import time
from contextlib import suppress

from zakai.app.settings import Settings

WATCH_SECONDS = 0.02


async def build_apart(name: str, text: str, settings: Settings) -> None:
    from zakai.filters.errors import ModelError
    from zakai.precompute.warm import python_command

    command, environment = python_command(__name__)
    environment = {k: v for k, v in environment.items() if k not in ("ZAKAI_KEYS", "ZAKAI_STORE")}
    process = await asyncio.create_subprocess_exec(
        *command,
        env=environment,
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.DEVNULL,
    )
    request = json.dumps([name, text, settings.build_megabytes, settings.build_seconds]).encode()
    try:
        problem, _ = await asyncio.wait_for(process.communicate(request), settings.build_seconds)
    except TimeoutError:
        raise ModelError(
            f"{name}: the build took over {settings.build_seconds:g} s; give solver.method and a "
            "smaller solver.size, or raise --build-seconds"
        ) from None
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    if process.returncode:
        raise ModelError(
            problem.decode(errors="replace")
            or f"{name}: the build failed, probably for want of memory; use a smaller "
            f"solver.size, or raise --build-megabytes from {settings.build_megabytes}"
        )


def _watch(megabytes: int, seconds: float) -> None:
    """Keep the limits from inside, on a system that will not, as recent macOS does for memory."""
    unit = 1 if sys.platform == "darwin" else 1024  # of ru_maxrss
    while (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit < megabytes << 20
        and time.process_time() < seconds
    ):
        time.sleep(WATCH_SECONDS)
    os._exit(1)


def _main() -> int:
    name, text, megabytes, seconds = json.load(sys.stdin)
    seconds = int(seconds) + 2  # the server ends it sooner, unless the server has died
    try:
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
        resource.setrlimit(resource.RLIMIT_AS, (megabytes << 20,) * 2)
    except (ValueError, OSError):
        threading.Thread(target=_watch, args=(megabytes, seconds), daemon=True).start()
    with suppress(OSError):
        os.nice(10)
    from zakai.filters.errors import ZakaiError
    from zakai.filters.model.reader import parse_model
    from zakai.precompute.artifacts import load_filter

    try:
        load_filter(parse_model(text, name))
    except ZakaiError as error:
        sys.stdout.buffer.write(str(error).encode(errors="backslashreplace"))
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(_main())
