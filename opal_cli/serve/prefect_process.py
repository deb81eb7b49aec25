"""Prefect's own command, in a process that is quicker to start and to end."""

import atexit
import gc
import runpy
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path


def make_database(file: Path) -> None:
    """Run Prefect's own migrations on a new SQLite file, in memory and on one thread.

    Prefect would hand each of their thousands of statements from thread to thread.
    """
    import sqlalchemy
    from alembic.config import Config
    from alembic.runtime.environment import EnvironmentContext
    from alembic.runtime.migration import MigrationStep
    from alembic.script import ScriptDirectory
    from prefect.server.database.orm_models import AioSqliteORMConfiguration, Base

    versions = AioSqliteORMConfiguration().versions_dir
    scripts = ScriptDirectory(versions.parents[1], version_locations=[versions])
    oldest_first = reversed(list(scripts.walk_revisions()))
    steps = [MigrationStep.upgrade_from_script(scripts.revision_map, s) for s in oldest_first]
    with closing(sqlite3.connect(":memory:")) as memory, warnings.catch_warnings():
        warnings.simplefilter("ignore", sqlalchemy.exc.SAWarning)
        engine = sqlalchemy.create_engine("sqlite://", creator=lambda: memory)
        migrations = EnvironmentContext(Config(), scripts, fn=lambda *_: steps)
        with engine.connect() as connection, migrations:
            migrations.configure(
                connection, target_metadata=Base.metadata, transaction_per_migration=True
            )
            migrations.run_migrations()
            connection.commit()
        with closing(sqlite3.connect(file)) as copy:
            memory.backup(copy)  # one transaction, so the file is whole or empty


def _make_database_if_missing() -> None:
    from prefect.settings import get_current_settings

    settings = get_current_settings()
    file, url = settings.home / "prefect.db", settings.server.database.connection_url
    if url and url.get_secret_value() == f"sqlite+aiosqlite:///{file}" and not file.exists():
        make_database(file)


def main() -> None:
    # The server creates a million lasting objects as it starts, so collect garbage seldom, and
    # not at exit.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        _make_database_if_missing()
    except Exception as error:  # another version of Prefect may keep its migrations differently
        print(f"Prefect will make its database itself, which takes longer: {error!r}", flush=True)
    runpy.run_module("prefect", run_name="__main__")


if __name__ == "__main__":
    main()
