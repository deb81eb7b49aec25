"""Load a user's own class or function by import path."""

import importlib
import sys
from pathlib import Path
from typing import Any

from opal_lib.errors import OpalError


def import_object(path: str, key: str, folder: Path | None = None) -> Any:
    """Import `package.module:name` or `package.module.name`, also looking in `folder`."""
    module_name, _, name = path.partition(":") if ":" in path else path.rpartition(".")
    if not module_name or not name:
        raise OpalError(f"{key} = {path!r} is not an import path. Write it as 'module:name'.")
    if folder is not None and str(folder) not in sys.path:
        # Last on the path, so that the user's files shadow nothing that is installed.
        sys.path.append(str(folder))
        importlib.invalidate_caches()
    try:
        return getattr(importlib.import_module(module_name), name)
    except Exception as error:
        raise OpalError(
            f"{key} = {path!r} could not be imported ({type(error).__name__}: {error}). "
            "Install the module, or put it beside the campaign file."
        ) from error
