"""Background threads that are used again.

SCIP numbers each thread in which it differentiates an expression, and crashes on the 64th. The
standard pool would do, but it holds the interpreter open for a solver that Ctrl-C left behind.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import TypeVar

T = TypeVar("T")

_idle: list[SimpleQueue] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def in_background(work: Callable[[], T]) -> Future[T]:
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = SimpleQueue()
        threading.Thread(target=_serve, args=[inbox], daemon=True).start()
    outcome: Future[T] = Future()
    inbox.put((work, outcome))
    return outcome


def _serve(inbox: SimpleQueue) -> None:
    while True:
        _run(inbox, *inbox.get())


def _run(inbox: SimpleQueue, work: Callable[[], T], outcome: Future[T]) -> None:
    """Do the work, and mark the thread idle before its caller hears the result."""
    try:
        result = work()
    except BaseException as error:
        _idle.append(inbox)
        outcome.set_exception(error)
    else:
        _idle.append(inbox)
        outcome.set_result(result)
