"""Run the service under uvicorn: listen at once, and be ready when the models are."""

import asyncio
import gc
import logging
import os
import resource
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Sized
from concurrent.futures import Future
from contextlib import suppress

import uvicorn
import uvloop
from threadpoolctl import threadpool_limits

from zakai.app.catalog.served import Served
from zakai.app.estimation.workers import Workers
from zakai.app.routes.link import Link
from zakai.app.server.api import make_api
from zakai.app.server.demo import start_sensors
from zakai.app.server.logs import configure_logs
from zakai.app.service.gate import check_exposure
from zakai.app.service.keys import Keys
from zakai.app.service.parts import Service
from zakai.app.settings import Settings
from zakai.filters.errors import ModelError, ZakaiError
from zakai.filters.model.description import Model
from zakai.filters.model.files import read_folder
from zakai.precompute.warm import missing_kernels, warm_kernels

SWITCH_SECONDS = 0.0002  # the longest that a worker thread may keep the event loop waiting
COLLECT_AFTER = (10_000, 5, 100)  # a row's objects die young by themselves, with no collector
GRACE_SECONDS = 10  # for commits under way, and replies; no computing is waited for

# Until the kernels that no row has needed are loaded. That takes two seconds of the interpreter,
# which just after a start is better spent on the clients that reconnect.
WARM_AFTER_SECONDS = 15

log = logging.getLogger("zakai")


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, workers: Workers) -> None:
        super().__init__(config)
        self._workers = workers

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._workers.stop()
        await super().shutdown(sockets)


def serve(settings: Settings, simulated: bool, announce: Callable[[str], None]) -> None:
    """Returns after SIGINT or SIGTERM, with everything stored."""
    configure_logs(settings.log_level)
    keys = Keys(settings.keys_file)
    check_exposure(settings, keys)
    models, faults = read_folder(settings.models)
    _check_some_left(models, faults)
    sys.setswitchinterval(SWITCH_SECONDS)
    threadpool_limits(1)
    with suppress(ValueError, OSError):
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2
        )
    # uvicorn raises the signal again after its own shutdown, which must not cut ours short.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, lambda number, frame: None)
    uvloop.run(_run(settings, keys, models, faults, simulated, announce))


async def _run(
    settings: Settings,
    keys: Keys,
    models: list[Model],
    faults: dict[str, str],
    simulated: bool,
    announce: Callable[[str], None],
) -> None:
    service = Service(settings)
    api, listener = make_api(service, keys), _listen(settings)
    config = uvicorn.Config(
        api,
        workers=1,
        lifespan="off",
        log_config=None,
        access_log=False,
        server_header=False,
        proxy_headers=False,
        ws=Link,
        ws_max_size=settings.max_message_bytes,
        ws_per_message_deflate=False,
        # A busy writer's pong waits behind its rows, which are read only as they are filtered.
        ws_ping_timeout=120 + settings.max_work_seconds,
        backlog=4096,
        timeout_graceful_shutdown=GRACE_SECONDS,
    )
    server = _Server(config, service.workers)

    async def prepare() -> None:
        try:
            served = await asyncio.wrap_future(_load_in_background(models, faults))
            _check_some_left(served, faults)
            for name, fault in faults.items():
                log.error("cannot serve a model", extra={"model": name, "cause": fault})
            await service.start(served, faults)
            if simulated:
                await start_sensors(service, api.state.truths)
        except Exception:
            server.should_exit = True
            raise
        api.state.warming_up = False
        gc.set_threshold(*COLLECT_AFTER)
        gc.freeze()  # the collector would otherwise walk Numba's many objects during service
        host, port = listener.getsockname()[:2]
        address = f"http://{f'[{host}]' if ':' in host else host}:{port}"
        log.info("ready", extra={"address": address, "models": sorted(service.catalog.current)})
        announce(address)

    preparing = asyncio.create_task(prepare())
    await server.serve([listener])
    preparing.cancel()
    await service.stop()
    with suppress(asyncio.CancelledError):
        await preparing
    log.info("stopped")
    if service.workers.is_busy:  # its compiled code must not be unloaded under it
        logging.shutdown()
        os._exit(0)


def _check_some_left(models: Sized, faults: dict[str, str]) -> None:
    if faults and not len(models):
        raise ModelError("\n".join(faults.values()))


def _listen(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, settings.port), family=family, backlog=4096)
    except (OSError, OverflowError) as error:
        raise ZakaiError(
            f"cannot listen on {settings.host} port {settings.port} ({error}); "
            "give another --port or --host"
        ) from None


def _load_in_background(models: list[Model], faults: dict[str, str]) -> Future[list[Served]]:
    """In a daemon thread, so that a stop need not wait for the compiler. Adds to `faults`."""
    loaded: Future[list[Served]] = Future()
    loaded.set_running_or_notify_cancel()

    def report(name: str) -> Callable[[str], None]:
        return lambda step: None if step.endswith("%") else log.info(step, extra={"model": name})

    def load() -> None:
        try:
            if missing_kernels():  # compiling would stall streams; loading can wait
                warm_kernels(log.info)
            served = []
            for model in models:
                try:
                    served.append(Served(model, report(model.name)))
                except ZakaiError as error:
                    faults[model.name] = str(error)
            loaded.set_result(served)
        except Exception as error:
            loaded.set_exception(error)
        else:
            time.sleep(WARM_AFTER_SECONDS)
            warm_kernels()

    threading.Thread(target=load, daemon=True).start()
    return loaded
