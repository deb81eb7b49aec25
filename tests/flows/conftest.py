import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from prefect import get_client

from opal_tasks import passes
from tests.servers import run_script


@pytest.fixture
def client(prefect, monkeypatch):
    """Prefect's own client, for tests that call flows in this process."""
    monkeypatch.setattr(passes, "_hour", lambda time: 0)  # the hour must not change in mid-test
    with get_client(sync_client=True) as opened:
        yield opened


@pytest.fixture
def notifications(prefect):
    """What the shipped automations post to a webhook."""
    received = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(
                json.loads(self.rfile.read(int(self.headers["Content-Length"])))["text"]
            )
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        run_script("deployments/notify.py", OPAL_WEBHOOK_URL=url, OPAL_SILENCE_SECONDS="10")
        yield received
        for automation in prefect.post("/automations/filter"):
            if automation["name"].startswith("opal-notify"):
                prefect.delete(f"/automations/{automation['id']}")
        server.shutdown()
