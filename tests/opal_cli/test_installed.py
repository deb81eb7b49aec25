"""The package as a user installs it, away from the checkout. Dependencies are borrowed."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.helpers import ROOT

PIP = [sys.executable, "-m", "pip", "-q"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def call(*command, cwd="."):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_demo_runs_beside_a_users_own_flows_and_tasks(origin, tmp_path, request):
    if origin == "git":
        request.getfixturevalue("prefect")  # the wheel's demo starts servers of its own
    for name in ("opal_lib", "opal_cli", "flows", "tasks"):
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "source")
    if origin == "wheel":
        call(*PIP, "wheel", *OFFLINE, "-w", "dist", "./source")
        package = next(Path("dist").glob("*.whl"))
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init"], ["add", "."], [*author, "commit", "-m", "test"]):
            call("git", *step, cwd="source")
        package = f"git+{(tmp_path / 'source').as_uri()}"
    venv.create("env")
    libraries = next(Path("env/lib").glob("python*/site-packages"))
    (libraries / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    call("env/bin/python", "-m", "pip", "install", "--ignore-installed", *OFFLINE, package)
    shutil.rmtree("source")

    work = tmp_path / "work"
    (work / "flows").mkdir(parents=True)
    for name in ("flows/__init__.py", "tasks.py"):
        (work / name).write_text("raise SystemExit('the user\\'s own module was imported')")
    opal = tmp_path / "env" / "bin" / "opal"
    done = call(opal, "demo", cwd=work)
    assert "The odds ratio of active" in done.stdout
    assert done.stderr == ""
    assert (work / ".opal" / "mlflow.db").exists() == (origin == "wheel")
    if origin == "wheel":
        assert "demo-report.html" in call(opal, "report", "opal-demo/demo.toml", cwd=work).stdout
