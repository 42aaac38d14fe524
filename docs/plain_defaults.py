"""An extension for the API pages, which inspect the imported package."""

from typing import Any

import griffe


class PlainDefaults(griffe.Extension):
    """Keep a field's default from bringing the docstring of `int` or `str` with it."""

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        if "property" not in attr.labels:
            attr.docstring = None
