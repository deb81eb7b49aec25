"""Keep `opal serve` going, whatever becomes of its Prefect server."""

import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING

from opal_cli.serve.journal import Journal
from opal_cli.serve.servers import free_port, login_advice, prefect_server
from opal_lib.campaign import heartbeat
from opal_lib.core.errors import OpalError
from opal_lib.store.locations import open_store

if TYPE_CHECKING:
    from opal_flows.serve import Service

DEFAULT_PORT = 4200
_RETRY_SECONDS = 5
_RELEASE_SECONDS = 70
_OUTAGE = "Prefect does not answer, so nothing is served."


def choose_port(asked: int | None, journal: Journal) -> int:
    """The port for a Prefect server of our own."""
    if os.environ.get("PREFECT_API_URL"):
        if asked is not None:
            journal.warning("--prefect-port is not used, because PREFECT_API_URL names a server.")
        return 0
    port = DEFAULT_PORT if asked is None else asked
    if _becomes_free(port, journal, threading.Event()):
        return port
    if asked is not None:
        raise OpalError(f"Port {port} cannot be used. Free it, or give another --prefect-port.")
    journal.warning(f"Port {port} is in use, so another is taken. Fix one with --prefect-port.")
    return free_port()


def _becomes_free(port: int, journal: Journal, stopped: threading.Event) -> bool:
    """Wait for a port. The system may hold it for a minute after its server has ended."""
    began, told = time.monotonic(), False
    while free_port(port) != port:
        waited = time.monotonic() - began
        if waited > (_RELEASE_SECONDS if _has_no_listener(port) else _RETRY_SECONDS):
            return False
        if waited > _RETRY_SECONDS and not told:
            journal.info(f"Waiting for the system to release port {port}.")
            told = True
        if stopped.wait(0.5):
            return False
    return True


def _has_no_listener(port: int) -> bool:
    with suppress(OSError), socket.create_server(("127.0.0.1", port)):
        return True
    return False


def keep_serving(make_service: Callable[[], "Service"], port: int, journal: Journal) -> None:
    """Serve until told to stop. `make_service` imports Prefect, so it runs after the set-up."""
    with ExitStack() as server:
        address = server.enter_context(prefect_server(port))
        service, stopped = make_service(), threading.Event()
        journal.info(f"Serving; intake runs every {service.every:g} s. Ctrl-C is safe.")
        journal.info(f"Prefect UI: {address}{login_advice()}")
        monitor = threading.Thread(target=_monitor, args=(server, port, journal, stopped))
        monitor.start()
        try:
            with suppress(KeyboardInterrupt):
                _serve_until_stopped(service, journal)
        finally:
            stopped.set()
            monitor.join()
    for location in service.stores:
        with suppress(OpalError):  # the record expires by itself
            heartbeat.expire(open_store(location), service.campaign_deployment)
    journal.info("Stopped.")


def _serve_until_stopped(service: "Service", journal: Journal) -> None:
    from opal_cli.serve.watcher import ServeWatcher
    from opal_flows.serve import serve_campaigns

    watcher = ServeWatcher(service, journal)
    while True:
        try:
            return serve_campaigns(service, watcher.look)
        except Exception as error:
            if not watcher.has_looked:  # it has never worked, so the set-up is at fault
                raise
            journal.error(f"Serving was interrupted, and starts again. {_cause(error)}")
        time.sleep(_RETRY_SECONDS)


def _monitor(server: ExitStack, port: int, journal: Journal, stopped: threading.Event) -> None:
    """Log outages, which Prefect's client takes minutes to report, and restart OPAL's server."""
    from prefect import get_client

    failures = 0
    while not stopped.wait(_RETRY_SECONDS):
        with get_client(sync_client=True) as client:
            answers = client.api_healthcheck() is None
        if answers and failures > 1:
            journal.forget(_OUTAGE)
            journal.info("Prefect answers again.")
        failures = 0 if answers else failures + 1
        if failures > 1:
            journal.error(_OUTAGE)
            if port and _has_no_listener(port):
                try:
                    server.close()
                    if _becomes_free(port, journal, stopped):
                        server.enter_context(prefect_server(port))
                except Exception as error:
                    journal.error(f"Prefect cannot be started again. {_cause(error)}")


def _cause(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return str(error) if isinstance(error, OpalError) else f"{type(error).__name__}: {error}"
