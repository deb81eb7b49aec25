"""Python imports this as it starts, in every process that has this folder on PYTHONPATH."""

import atexit
import gc
import os
import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec

import loopback_only  # noqa: F401

# The tests start dozens of processes. By default, each spends a third of its imports' time on
# collecting garbage, and does so again as it exits.
gc.set_threshold(100_000)
atexit.register(gc.freeze)

# This module hides any that the installation has of its own, so run that too.
_elsewhere = [folder for folder in sys.path if folder != os.path.dirname(__file__)]
if _hidden := PathFinder.find_spec("sitecustomize", _elsewhere):
    _hidden.loader.exec_module(module_from_spec(_hidden))
