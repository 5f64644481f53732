"""A Dask DataFrame that a program hands to `longseq.fit`."""

import math
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from longseq.workflow.engines import LOCAL_RESTART_SECONDS, Pool, Threads, pool_of

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True, eq=False)
class DaskFrame:
    """A user's Dask DataFrame, with the workers that compute it: those of the current client, or else threads."""

    frame: Any
    threads: int
    client: "Client | None"

    @staticmethod
    def of(table: object, threads: int) -> "DaskFrame | None":
        """Return None unless the table is a Dask DataFrame."""
        dataframe = sys.modules.get("dask.dataframe")  # If it has not been imported, the table is none.
        if dataframe is None or not isinstance(table, dataframe.DataFrame):
            return None
        from distributed import default_client

        try:
            return DaskFrame(table, threads, default_client())
        except ValueError:
            return DaskFrame(table, threads, None)

    @property
    def columns(self) -> list[Any]:
        return list(self.frame.columns)

    @property
    def index_name(self) -> object:
        return self.frame.index.name

    @property
    def scratch(self) -> Path:
        import dask

        return Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir())

    @cached_property
    def pool(self) -> Pool:
        with Threads(self.threads).pool(()) as threads:
            if (client := self.client) is None:
                return threads
        cluster = pool_of(client, LOCAL_RESTART_SECONDS, math.inf)

        def run(*work: Any) -> None:
            # A result may be asked for more after the client has closed.
            (cluster if client.status == "running" else threads).run(*work)

        return replace(cluster, run=run)

    def map(self, columns: Sequence[Any], function: Callable[[Any, int], Any]) -> list[Any]:
        from dask.base import compute
        from dask.delayed import delayed

        pieces = self.frame[list(columns)].to_delayed()
        tasks = [delayed(function, pure=False)(piece, number) for number, piece in enumerate(pieces)]
        where = (
            {"scheduler": self.client}
            if self.client
            else {"scheduler": "threads", "num_workers": self.threads}
        )
        return list(compute(*tasks, **where))
