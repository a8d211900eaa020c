"""Imported by the fork server alone: all that a worker will need, loaded once."""

import atexit
import gc
import os
from importlib import import_module

gc.disable()  # imports make no garbage, and looking for it takes a fifth of their time
try:
    for _module in ("distla._cluster.nanny", "scipy.linalg", "distla._engine.task", "zarr"):
        import_module(_module)
    import_module("distributed.versions").optional_packages.clear()  # as in ``configured``
finally:
    gc.freeze()
    gc.enable()

# The server holds the command's output open, so whoever reads that would wait for its teardown.
atexit.register(os._exit, 0)
