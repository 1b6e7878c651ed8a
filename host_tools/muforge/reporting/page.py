"""Self-contained HTML pages from the templates beside this file."""

from math import prod
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

import muforge.formats as formats


def render_page(template: str, **values: Any) -> str:
    """Fill a template. Every value is escaped, except the markup that `figures.to_svg` returns."""
    environment = Environment(
        loader=PackageLoader("muforge.reporting"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for show in (formats.percent, formats.size, formats.count, formats.ending):
        environment.filters[show.__name__] = show
    environment.filters["product"] = prod
    return environment.get_template(template).render(**values)
