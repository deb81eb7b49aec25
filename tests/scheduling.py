"""A pytest plugin: which tests are quick, and in which order two workers take the tests."""

import os
import shutil
import tempfile

import pytest

_SERVER_FIXTURES = {"prefect_url", "moto_url"}
_MEMORY_FOLDER, _MEMORY_NEEDED = "/dev/shm", 4 * 2**30


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes about two seconds or more")
    config.addinivalue_line("markers", "servers: uses a Prefect, MLflow, S3 or other server")
    # Stores and SQLite wait for the disk at every write. Pass --basetemp to keep the tests' files.
    if config.option.basetemp is None and _memory_has_room():
        folder = tempfile.TemporaryDirectory(dir=_MEMORY_FOLDER, ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        config.option.basetemp = os.path.join(folder.name, "pytest")


def _memory_has_room():
    return (
        os.access(_MEMORY_FOLDER, os.W_OK)
        and shutil.disk_usage(_MEMORY_FOLDER).free > _MEMORY_NEEDED
        and not os.statvfs(_MEMORY_FOLDER).f_flag & os.ST_NOEXEC
    )


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    """A wrapper, so that the marks are there before `-m` and pytest-xdist read them."""
    for item in items:
        if _uses_a_server(item):
            item.add_marker("servers")
    if config.getoption("loadgroup", False):
        _group_and_order(items)
    return (yield)


def _uses_a_server(item):
    """A fixture with the parameter "s3" asks for its bucket only when the test runs."""
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else []
    on_s3 = any(isinstance(value, str) and value == "s3" for value in parameters)
    return on_s3 or not _SERVER_FIXTURES.isdisjoint(getattr(item, "fixturenames", ()))


def _group_and_order(items):
    """Give each group of tests to one worker, so that its fixtures are made once.

    All tests on the shared Prefect server are one group, since its automations and work pools are
    global. The other groups are files. The quick ones go last, so that the workers end together.
    """
    groups = {}
    for item in items:
        on_prefect = "prefect_url" in getattr(item, "fixturenames", ())
        name = "prefect" if on_prefect else item.nodeid.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group(name))
        groups.setdefault(name, []).append(item)

    def turn(name):
        marks = {mark.name for item in groups[name] for mark in item.iter_markers()}
        return name != "prefect", "slow" not in marks, "servers" not in marks

    items[:] = [item for name in sorted(groups, key=turn) for item in groups[name]]
