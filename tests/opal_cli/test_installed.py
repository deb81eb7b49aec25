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


def installed_code(folder):
    """Our files' contents. The metadata is left out, since it says where they came from."""
    files = (path for path in folder.glob("opal_*/**/*") if path.is_file())
    code = (path for path in files if "dist-info" not in str(path) and path.suffix != ".pyc")
    return {path.relative_to(folder): path.read_bytes() for path in code}


@pytest.mark.servers
@pytest.mark.slow
def test_git_and_a_wheel_install_one_package_whose_demo_runs_beside_a_users_modules(tmp_path):
    for name in ("opal_lib", "opal_cli", "flows", "tasks"):
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "source")
    shutil.copy(ROOT / ".gitignore", "source")
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], [*author, "commit", "-m", "test"]):
        call("git", *step, cwd="source")
    repository = f"git+{(tmp_path / 'source').as_uri()}"
    call(*PIP, "install", *OFFLINE, "--no-compile", "--target", "from-git", repository)

    call(*PIP, "wheel", *OFFLINE, "-w", "dist", "./source")
    venv.create("env")
    libraries = next(Path("env/lib").glob("python*/site-packages"))
    (libraries / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    wheel = next(Path("dist").glob("*.whl"))
    call("env/bin/python", "-m", "pip", "install", "--ignore-installed", *OFFLINE, wheel)
    shutil.rmtree("source")
    assert Path("opal_flows/campaign.py") in installed_code(libraries)
    assert installed_code(Path("from-git")) == installed_code(libraries)
    assert Path("from-git/bin/opal").exists()

    work = tmp_path / "work"
    (work / "flows").mkdir(parents=True)
    for name in ("flows/__init__.py", "tasks.py"):
        (work / name).write_text("raise SystemExit('the user\\'s own module was imported')")
    opal = tmp_path / "env" / "bin" / "opal"
    done = call(opal, "demo", cwd=work)
    assert "The odds ratio of active" in done.stdout
    assert done.stderr == ""
    assert (work / ".opal" / "mlflow.db").exists()
    assert "demo-report.html" in call(opal, "report", "opal-demo/demo.toml", cwd=work).stdout
