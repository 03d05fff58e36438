"""Keep long computations off the event loop, and within the time limit."""

import asyncio
import math
import os
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar
from weakref import WeakKeyDictionary

from zakai.app.estimation.crews import Crew
from zakai.app.settings import Settings
from zakai.filters.errors import ZakaiError

Result = TypeVar("Result")
Check = Callable[[], None]  # is called before anything slow, and may raise

THREADS_FOR_MODEL = max(os.cpu_count() or 1, 4)
JOB_THREADS = 4
TURN_SECONDS = 0.001


def _stopping() -> ZakaiError:
    return ZakaiError("the server is stopping; try again", "not_ready")


class Workers:
    """Each model's sessions have a crew of their own, and so have one-shot calls.

    So a row waits only for rows of its own model, and the system shares the cores among models.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.stopping = False
        self._crews: WeakKeyDictionary[object, Crew] = WeakKeyDictionary()
        self._jobs = Crew("job", JOB_THREADS)
        self._waiting = 0

    @property
    def is_busy(self) -> bool:
        return any(crew.working for crew in (self._jobs, *self._crews.values()))

    async def for_session(
        self, model: object, work: Callable[[Check], Result], is_limited: bool = True
    ) -> Result:
        """`model` is whatever stands for the session's; or any one object, before that is known."""
        if model not in self._crews:
            self._crews[model] = Crew("session", THREADS_FOR_MODEL)
        return await self._run(self._crews[model], work, is_limited)

    async def job(self, work: Callable[[Check], Result]) -> Result:
        if self._waiting >= self.settings.max_jobs:
            raise ZakaiError(
                f"{self._waiting} calls are already running or waiting; try again shortly, "
                "or raise --max-jobs",
                "busy",
            )
        self._waiting += 1
        try:
            return await self._run(self._jobs, work, True)
        finally:
            self._waiting -= 1

    def stop(self) -> None:
        """All work is refused from now on, even what has begun."""
        self.stopping = True
        for crew in (self._jobs, *self._crews.values()):
            crew.abandon(_stopping())

    def _run(
        self, crew: Crew, work: Callable[[Check], Result], is_limited: bool
    ) -> Awaitable[Result]:
        if self.stopping:
            raise _stopping()
        return crew.run(partial(self._timed, work, is_limited))

    def _timed(self, work: Callable[[Check], Result], is_limited: bool) -> Result:
        limit = self.settings.max_work_seconds if is_limited else math.inf
        deadline = time.thread_time() + limit

        def check() -> None:
            if self.stopping:
                raise _stopping()
            if time.thread_time() > deadline:
                raise ZakaiError(
                    f"this needs over {limit:g} s of computing; send fewer rows at once, "
                    "or raise --max-work-seconds",
                    "too_much_work",
                )

        return work(check)


class Turns:
    """A task whose awaits all finish at once never lets others run, unless it takes turns."""

    def __init__(self, seconds: float = TURN_SECONDS) -> None:
        self._seconds = seconds
        self._one_at_a_time = asyncio.Lock()  # tasks that share it get one turn between them
        self.begin()

    @property
    def is_over(self) -> bool:
        return time.monotonic() > self._end

    async def give_way(self) -> None:
        async with self._one_at_a_time:
            await asyncio.sleep(0)
        self.begin()

    def begin(self) -> None:
        self._end = time.monotonic() + self._seconds
