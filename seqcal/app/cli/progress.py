"""Tell the user how a long command is doing, on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

COMPILING = "Compiling the numerical kernels: under a minute, on first use only."


@contextmanager
def compile_notice() -> Iterator[None]:
    """Say so, once, if kernels have to be compiled."""
    from numba.core import event

    class Notice(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                click.echo(COMPILING, err=True)

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        yield


def progress_bar() -> Any:
    """Return a rich progress display, to be used as a context manager."""
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        progress.TextColumn("{task.description}", markup=False),
        console=Console(stderr=True),
    )
