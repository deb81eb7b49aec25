"""Use the seconds that Prefect's server takes to start, to load what the flow will need."""

import gc
from contextlib import suppress
from importlib import import_module

from opal_lib.events.state import State
from opal_tasks.mlflow import access


def preload(state: State) -> None:
    # Imports make objects that last, so searching them for garbage, now or later, is wasted.
    gc.collect()
    gc.disable()
    try:
        import_module("opal_cli.run.local_run")
        with suppress(Exception):  # the step that needs these will report their failure
            access.prepare()
            if not state.drawing_is_over:
                import_module("opal_lib.report.figures")
                import_module("sklearn.tree")
    finally:
        gc.freeze()
        gc.enable()
