"""A hook for MkDocs. It sets `math` blocks as MathML, so that the manual needs no script from elsewhere."""

import re

from latex2mathml.converter import convert


def on_page_markdown(markdown, **_):
    return re.sub(
        r"(?s)```math\n(.*?)```", lambda block: f"<div>{convert(block[1], display='block')}</div>", markdown
    )
