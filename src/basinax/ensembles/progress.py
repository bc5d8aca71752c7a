"""The progress bar. It goes to standard error."""

import contextlib
from collections.abc import Iterator

from .job import Report


@contextlib.contextmanager
def progress_bar(title: str, total: int, shown: bool | Report | None) -> Iterator[Report]:
    """By default it is shown only where someone is watching, and then leaves no trace. A function takes its place."""
    if callable(shown):
        yield shown
        return
    from rich.console import Console

    console = Console(stderr=True)
    if not (console.is_terminal if shown is None else shown):
        yield lambda finished: None
        return
    from rich import progress

    columns = (progress.TextColumn(title, markup=False), progress.BarColumn(), progress.TaskProgressColumn())
    times = (progress.TimeElapsedColumn(), progress.TimeRemainingColumn())
    options = {"transient": shown is None, "redirect_stdout": False, "refresh_per_second": 5}
    with progress.Progress(*columns, *times, console=console, **options) as bar:  # type: ignore[arg-type]
        task = bar.add_task(title, total=total)
        yield lambda finished: bar.advance(task, finished)
        bar.update(task, completed=total)
