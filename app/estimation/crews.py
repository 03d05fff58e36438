"""A few threads that work off one queue for the event loop.

All that is queued in one turn of the loop is handed over at once, and results come back the same
way, so a short job does not pay for a change of thread. More threads join only while jobs are slow.
"""

import asyncio
import os
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

Result = TypeVar("Result")

# If fewer jobs end in so many seconds, another thread joins. Quicker jobs are mostly Python, and a
# second thread would only fight the first for the interpreter's lock.
RECRUIT_SECONDS, QUICK_JOBS = 0.002, 4
IDLE_SECONDS = 10.0  # after which a thread ends
NICENESS = 5  # so that the event loop and the store get a core whenever they want one


class Crew:
    def __init__(self, name: str, most_threads: int) -> None:
        self._name = name
        self._most = most_threads
        self._jobs: deque[tuple[asyncio.Future[Any], Callable[[], Any]]] = deque()
        self._ended: deque[Callable[[], None]] = deque()
        self._unanswered: set[asyncio.Future[Any]] = set()
        self._changed = threading.Condition()
        self._idle = self._called = self.working = self._ended_lately = 0
        self._is_watched = self._is_delivery_due = False

    def run(self, job: Callable[[], Result]) -> "asyncio.Future[Result]":
        loop = asyncio.get_running_loop()
        future: asyncio.Future[Result] = loop.create_future()
        self._unanswered.add(future)
        self._jobs.append((future, job))
        if not self._is_watched or (len(self._jobs) == 1 and not self.working):
            loop.call_soon(self._call_first, loop)
        if not self._is_watched:
            self._is_watched = True
            loop.call_later(RECRUIT_SECONDS, self._watch, loop)
        return future

    def abandon(self, error: Exception) -> None:
        """Whoever waits gets the error at once. A job that has begun still runs on."""
        self._jobs.clear()
        while self._unanswered:
            if not (future := self._unanswered.pop()).done():
                future.set_exception(error)

    def _call_first(self, loop: asyncio.AbstractEventLoop) -> None:
        with self._changed:
            if self._jobs and not self.working:
                self._call(loop)

    def _watch(self, loop: asyncio.AbstractEventLoop) -> None:
        is_slow, self._ended_lately = self._ended_lately < QUICK_JOBS, 0
        with self._changed:
            if self._jobs and self.working < (self._most if is_slow else 1):
                self._call(loop)
        self._is_watched = bool(self._jobs)
        if self._is_watched:
            loop.call_later(RECRUIT_SECONDS, self._watch, loop)

    def _call(self, loop: asyncio.AbstractEventLoop) -> None:
        """Set one more thread to work. Hold the lock."""
        self.working += 1
        if self._idle:
            self._idle -= 1
            self._called += 1
            self._changed.notify()
        else:
            threading.Thread(target=self._work, args=[loop], name=self._name, daemon=True).start()

    def _work(self, loop: asyncio.AbstractEventLoop) -> None:
        if sys.platform == "linux":  # elsewhere it would apply to the whole process
            os.nice(NICENESS)
        while True:
            try:
                future, job = self._jobs.popleft()
            except IndexError:
                if self._rest():
                    continue
                return
            self._ended.append(self._outcome(future, job))
            del future, job  # an idle thread must not keep a large message alive
            if not self._is_delivery_due:
                self._is_delivery_due = True
                with suppress(RuntimeError):  # the loop has closed
                    loop.call_soon_threadsafe(self._deliver)

    def _rest(self) -> bool:
        """Whether there is work again."""
        with self._changed:
            if self._jobs:
                return True
            self.working -= 1
            self._idle += 1
            if self._changed.wait_for(lambda: self._called, IDLE_SECONDS):
                self._called -= 1
                return True
            self._idle -= 1
            return False

    def _outcome(self, future: "asyncio.Future[Any]", job: Callable[[], Any]) -> Callable[[], None]:
        """Do the job. Returns what the loop must then do."""
        result, failure = None, None
        try:
            result = None if future.cancelled() else job()
        except Exception as error:
            failure = error

        def answer() -> None:
            self._unanswered.discard(future)
            if not future.done():
                future.set_exception(failure) if failure else future.set_result(result)

        return answer

    def _deliver(self) -> None:
        self._is_delivery_due = False
        while self._ended:
            self._ended.popleft()()
            self._ended_lately += 1
