"""Run a server for only as long as the process that started it lives, even if that is killed."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress


def main() -> None:
    server = subprocess.Popen(sys.argv[1:], stdin=subprocess.DEVNULL, start_new_session=True)

    def signal_server(number: int) -> None:
        with suppress(ProcessLookupError):
            os.killpg(server.pid, number)

    def stop_when_orphaned() -> None:
        os.read(0, 1)  # returns when the parent's end of the pipe closes
        signal_server(signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            server.wait(15)
        signal_server(signal.SIGKILL)

    threading.Thread(target=stop_when_orphaned, daemon=True).start()
    server.wait()
    signal_server(signal.SIGKILL)  # any workers that it left behind


if __name__ == "__main__":
    main()
