"""Recomputing the papers' results, and writing their tables and plots."""

from functools import partial
from pathlib import Path

from jaxepi._base.errors import unknown
from jaxepi._plots.reproduction import plot_reproduction
from jaxepi._reproduce import PAPERS, reproduce
from jaxepi._studies.destination import REPRODUCTION, Destination, save_figure
from jaxepi._studies.outcome import Outcome, Table, say

_COLUMNS = ("quantity", "printed", "computed", "verdict")


def reproduce_papers(paper: str | None, folder: Path, seed: int, overwrite: bool) -> Outcome:
    """One paper, or all. A printed value that differs is a finding, and not a failure."""
    names = list(PAPERS) if paper is None else [paper.lower().replace("_", "-")]
    if names[0] not in PAPERS:
        raise unknown("paper", paper, PAPERS)
    places = {name: Destination(folder / name, REPRODUCTION, overwrite) for name in names}
    replace = {name: out.claim() for name, out in places.items()}
    results = []
    for name, out in places.items():
        result = reproduce(name, seed=seed, progress=partial(say, f"{name}:"))
        rows = [
            [table.title, *(getattr(row, column) for column in _COLUMNS)]
            for table in result.tables
            for row in table.rows
        ]
        with out.publishing(replace[name]) as draft:
            Table("comparison", "", ["table", *_COLUMNS], rows).write(draft)
            for stem, figure in plot_reproduction(result).items():
                save_figure(figure, draft / f"{stem}.png")
        results.append(result)
    return Outcome(
        facts={"papers": [result.to_dict() for result in results]},
        prose="\n\n".join(map(str, results)),
        folder=folder if paper is None else folder / names[0],
    )
