"""A Griffe extension, which fits the docstrings to the reference."""

import re
from typing import Any

import griffe


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Show an "Example:" as code."""
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")

    def on_class_members(self, *, cls: griffe.Class, **_: Any) -> None:
        """Give no empty entry to an attribute that its class describes."""
        described = cls.docstring.value.partition("\nAttributes:\n")[2] if cls.docstring else ""
        for name in re.findall(r"^    (\w+):", described, re.MULTILINE):
            if name in cls.members and not cls.members[name].docstring:
                cls.del_member(name)
