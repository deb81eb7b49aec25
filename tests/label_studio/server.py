"""A real Label Studio on loopback, and the people who use it."""

import os
import secrets
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch
from xml.etree import ElementTree

import httpx

from opal_cli.serve.servers import free_port, supervised

# Left alone, it reports usage and errors, asks PyPI for news, and answers any web page.
QUIET = {
    "LABEL_STUDIO_COLLECT_ANALYTICS": "false",
    "LABEL_STUDIO_SENTRY_DSN": "",
    "LABEL_STUDIO_FRONTEND_SENTRY_DSN": "",
    "LABEL_STUDIO_LATEST_VERSION_CHECK": "false",
    "LABEL_STUDIO_CORS_ALLOW_ALL_ORIGINS": "false",
    "LABEL_STUDIO_ALLOWED_HOSTS": "127.0.0.1,localhost",
}
FORMATS = {"JSON": "json", "JSON_MIN": "min.json", "CSV": "csv"}


@contextmanager
def label_studio(program, home, document_root, s3_endpoint):
    """Gives its address. The tests' network guard holds in it, as in every Python process."""
    port = free_port()
    settings = QUIET | {
        "LABEL_STUDIO_BASE_DATA_DIR": str(home),
        "LABEL_STUDIO_LOCAL_FILES_SERVING_ENABLED": "true",
        "LABEL_STUDIO_LOCAL_FILES_DOCUMENT_ROOT": str(document_root),
        "LABEL_STUDIO_S3_ENDPOINT": s3_endpoint,
        "XDG_CONFIG_HOME": str(home),
        "XDG_CACHE_HOME": str(home),
    }
    command = [program, "start", "--no-browser", "--internal-host", "127.0.0.1"]
    with supervised([*command, "--port", str(port)], Path(home, "log"), settings) as wait_for:
        with patch("opal_cli.serve.servers._START_SECONDS", 900):  # it first builds its database
            wait_for(f"http://127.0.0.1:{port}/health")
        yield f"http://127.0.0.1:{port}"


class Account:
    """Makes the requests that Label Studio's own pages make."""

    def __init__(self, url, name):
        self.http = httpx.Client(base_url=url, timeout=120, trust_env=False)
        self.http.get("/user/signup/")
        form = {"email": f"{name}@example.org", "password": secrets.token_hex(16)}
        form["csrfmiddlewaretoken"] = self.http.cookies["csrftoken"]
        assert self.http.post("/user/signup/", data=form).is_redirect

    def request(self, method, path, **options):
        response = self.http.request(method, path, **options)
        assert response.is_success, response.text[:2000]
        return response

    def create_project(self, config):
        body = {"title": secrets.token_hex(8), "label_config": config.decode()}
        return self.request("POST", "/api/projects/", json=body).json()["id"]

    def connect_images(self, project, store):
        """A source storage lets Label Studio show the images. It is never synced."""
        if store.startswith("s3://"):
            bucket, _, prefix = store.removeprefix("s3://").partition("/")
            kind, body = "s3/", {"bucket": bucket, "prefix": f"{prefix}/requests/images"}
        else:
            kind, body = "localfiles/", {"path": os.path.join(store, "requests", "images")}
        self.request("POST", f"/api/storages/{kind}", json=body | {"project": project})

    def connect_inbox(self, project, store):
        bucket, _, prefix = store.removeprefix("s3://").partition("/")
        body = {"project": project, "bucket": bucket, "prefix": f"{prefix}/inbox"}
        self.request("POST", "/api/storages/export/s3", json=body)

    def upload(self, project, name, data):
        self.request("POST", f"/api/projects/{project}/import", files={"file": (name, data)})

    def tasks(self, project):
        """As the labelling page gets them, by the pool's id."""
        listed = self.request("GET", "/api/tasks/", params={"project": project}).json()["tasks"]
        tasks = [self.request("GET", f"/api/tasks/{task['id']}/").json() for task in listed]
        return {task["data"]["opal_id"]: task for task in tasks}

    def submit(self, task, config, answers):
        body = {"result": results(config, answers), "lead_time": 2.5}
        self.request("POST", f"/api/tasks/{task['id']}/annotations/", json=body)

    def update(self, annotation, config, answers):
        body = {"result": results(config, answers)}
        self.request("PATCH", f"/api/annotations/{annotation['id']}/", json=body)

    def skip(self, task, config, answers=()):
        """A skip keeps whatever had been chosen before it."""
        body = {"result": results(config, answers), "was_cancelled": True}
        self.request("POST", f"/api/tasks/{task['id']}/annotations/", json=body)

    def export(self, project, kind, every_task=False):
        query = {"exportType": kind, "download_all_tasks": every_task}
        return self.request("GET", f"/api/projects/{project}/export", params=query).content


def results(config, answers):
    """What the page sends once each answer has been typed, or the choice that shows it clicked."""
    controls = [tag for tag in ElementTree.fromstring(config) if tag.get("toName")]
    found = []
    for control, answer in zip(controls, answers, strict=False):
        value = {"text": [answer]}
        if control.tag == "Choices":
            [choice] = [c for c in control if c.get("value").replace("\u2060", "") == answer]
            value = {"choices": [choice.get("alias", choice.get("value"))]}
        names = {"from_name": control.get("name"), "to_name": control.get("toName")}
        found.append(names | {"type": control.tag.lower(), "value": value})
    return found
