"""A study of many units, such as countries: each is a study of its own rows of the tables."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxepi._base.errors import InputError, listing, unknown
from jaxepi._studies.error_context import within
from jaxepi._studies.fields import Section
from jaxepi._studies.model_source import relative
from jaxepi._studies.schema import Document
from jaxepi._studies.sources import ReaderOptions, Tabled

_AXIS = "(unit)"


class Panel:
    """The units of a study that has a [panel].

    Attributes:
        units: All that the first series has values for, in the table's order.
        groups: The units of each named group.
        chosen: Those that are asked for.
        cache: What has been read from the tables, for all the units' studies to share.
    """

    def __init__(self, document: Document, folder: Path) -> None:
        assert document.panel is not None
        self._document, self._folder, self.by = document, folder, document.panel.by
        self._divided: dict[str, bool] = {}
        self.cache: dict[str, Any] = {}
        section = document.panel
        with within("panel"):
            self.units = self._labels()
            self.groups: dict[str, list[str]] = {}
            for name, listed in section.groups.items():
                if name in self.units:
                    raise InputError(f"{name!r} names both a group and a unit. Rename the group.")
                # A table may leave some of a group out.
                self.groups[name] = [each for each in listed if each in self.units]
            self.absent = [
                each for own in section.groups.values() for each in own if each not in self.units
            ]
            left_out = self._named(section.exclude, "exclude")
            self.chosen = self._named(section.units, "units") or [
                each for each in self.units if each not in left_out and not section.units
            ]
            if not self.chosen:
                raise InputError(f"No unit is left to run, of {listing(self.units)}.")

    def _named(self, names: list[str], where: str) -> list[str]:
        found = []
        for name in names:
            if name not in self.units and name not in self.groups:
                raise unknown("unit or group", name, [*self.groups, *self.units], where)
            found += self.groups.get(name, [name])
        return list(dict.fromkeys(found))

    def _labels(self) -> list[str]:
        from jaxepi._studies.vintages import with_axis
        from jaxepi._tables.reading import read
        from jaxepi._tables.request import checked_request

        for source in filter(self.divides, self._document.observed):
            options = {name: getattr(source, name) for name in ReaderOptions.model_fields}
            options["by"] = with_axis(source.by, _AXIS, self.by)
            options |= {"duplicates": source.duplicates or "last", "censored": "missing"}
            options |= {"cumulative": None, "corrections": None}
            path = relative(self._folder, str(source.table))
            data = read(checked_request(path, value=source.value, **options)).data
            labels = data.dropna(axis=1, how="all").columns.get_level_values(_AXIS)
            return [str(each) for each in labels.unique()]
        raise InputError(f"No table of [[observed]] has a column {self.by!r}, to name the units.")

    def divides(self, source: Tabled) -> bool:
        """Whether a source's table has the units' column, and the source does not use it itself."""
        from jaxepi._tables.columns import key
        from jaxepi._tables.request import checked_request

        by = source.by.values() if isinstance(source.by, dict) else source.by
        used = [*(source.where or ()), *([by] if isinstance(by, str | int) else by or ())]
        if source.table is None or key(self.by) in map(key, map(str, used)):
            return False
        options = {n: getattr(source, n) for n in ("sheet", "encoding", "separator")}
        if (place := repr((source.table, options))) not in self._divided:
            request = checked_request(relative(self._folder, source.table), by=self.by, **options)
            cells = (a for sheet in request.sheets() for row in sheet.head for a in row.cells)
            self._divided[place] = key(self.by) in map(key, cells)
        return self._divided[place]

    def narrowed(self, given: Any, unit: str) -> Any:
        """A study file, or a part of one, that reads only a unit's rows."""
        if isinstance(given, list):
            return [self.narrowed(each, unit) for each in given]
        if isinstance(given, dict):
            return {name: self.narrowed(each, unit) for name, each in given.items()}
        if isinstance(given, Tabled):
            where = (given.where or {}) | {self.by: unit}
            return given.model_copy(update={"where": where}) if self.divides(given) else given
        if not isinstance(given, Section):
            return given
        inner = {name: self.narrowed(each, unit) for name, each in given}
        return given.model_copy(update={n: v for n, v in inner.items() if v != getattr(given, n)})

    def peers(self, name: str) -> Iterator[Any]:
        """A parameter's section, for each unit of the tables."""
        return (self.narrowed(self._document.parameters[name], unit) for unit in self.units)

    def only(self) -> str:
        """The one unit that is asked for."""
        if len(self.chosen) > 1:
            raise InputError(
                f"The study has {len(self.chosen)} units, and only `jaxepi backtest` runs several. "
                f"Choose one with --unit: {listing(self.chosen)}."
            )
        return self.chosen[0]
