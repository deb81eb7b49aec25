"""Run the `opal` command: in this process, or where the process itself matters, in a new one."""

import io
import os
import subprocess
import sys
import warnings
from contextlib import redirect_stderr, redirect_stdout
from unittest.mock import patch

import pytest

from opal_cli.main import main

OPAL = [sys.executable, "-P", "-m", "opal_cli"]


def opal(*arguments, code=0):
    """Call the command's entry point, which saves the seconds that a new process spends on imports.

    A command that should succeed runs with OPAL_DEBUG, so that pytest sees its errors and warnings.
    """
    command, out, errors = ["opal", *map(str, arguments)], io.StringIO(), io.StringIO()
    with (
        patch.object(sys, "argv", command),
        patch.dict(os.environ, {} if code else {"OPAL_DEBUG": "1"}),
        warnings.catch_warnings(),
        redirect_stdout(out),
        redirect_stderr(errors),
        pytest.raises(SystemExit) as exited,
    ):
        main()
    done = subprocess.CompletedProcess(
        command, exited.value.code, out.getvalue(), errors.getvalue()
    )
    return _checked(done, code)


def opal_process(*arguments, code=0):
    """For a command that starts its own Prefect server, or must read Prefect's settings afresh."""
    command = [*OPAL, *map(str, arguments)]
    return _checked(subprocess.run(command, capture_output=True, text=True, timeout=400), code)


def opal_and_its_imports(*arguments):
    """What a new process prints, and the names of the modules that it imports."""
    command = [sys.executable, "-X", "importtime", *OPAL[1:], *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return done.stdout, {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def _checked(done, code):
    assert done.returncode == code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done
