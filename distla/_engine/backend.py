"""Where passes run."""

from __future__ import annotations

import contextlib
import sys
from typing import TYPE_CHECKING, Any, TypeAlias

from distla._engine.threads import Threads
from distla._errors import InputError

if TYPE_CHECKING:
    from distla._engine.workers import Workers

Backend: TypeAlias = "Threads | Workers"


def backend_for(client: Any = None) -> Backend:
    """The given Dask client, else the current one, else threads in this process."""
    # Importing distributed takes half a second, and whoever has a client has imported it.
    distributed = sys.modules.get("distributed")
    if client is None and distributed is not None:
        with contextlib.suppress(ValueError):
            client = distributed.Client.current()
    if client is None:
        return Threads()
    if distributed is None or not isinstance(client, distributed.Client):
        raise InputError(f"client cannot be {client!r:.80}: it should be a distributed.Client.")
    if client.status != "running":
        raise InputError(f"The Dask client is {client.status}. Give one that is running.")
    from distla._engine.workers import Workers

    return Workers(client)
