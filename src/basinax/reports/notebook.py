"""In a notebook, a result shows the tables that its command prints."""

import sys
from typing import Any


def show_results_as_tables() -> None:
    """Through IPython's own registry, so that a result stays a plain Dataset."""
    shell = getattr(sys.modules["IPython"], "get_ipython", lambda: None)()
    if shell and (formatter := shell.display_formatter.formatters.get("text/html")) is not None:
        formatter.for_type_by_name("xarray.core.dataset", "Dataset", as_html)


def as_html(dataset: Any) -> str:
    from ..figures.summaries import SUMMARIES
    from ..models.spelling import html_table

    if "basinax_version" not in dataset.attrs:
        return dataset._repr_html_()
    try:
        tables = list(SUMMARIES[dataset.attrs["verb"]](dataset))
    except (
        KeyError,
        IndexError,
        TypeError,
        ValueError,
    ):  # it has no summary, or the user has cut a part out of it
        return dataset._repr_html_()
    return (
        "".join(html_table(*table) for table in tables)
        + f"<details><summary>Dataset</summary>{dataset._repr_html_()}</details>"
    )
