"""The saved state of a long job, which only the same job may resume. Process 0 keeps it."""

import contextlib
import time
import zipfile
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np

from jaxepi._base.errors import InputError
from jaxepi._base.files import Place, as_path, atomic_file, require_free, writing
from jaxepi._base.runtime import version
from jaxepi._execution import cluster, fingerprint
from jaxepi._execution.cluster import Arrays

SECONDS = 5.0  # Between saves, unless saving would then take more than:
_SHARE = 0.05  # of the time.
_FORMAT = 1
_VERSIONS = "package versions"


class Checkpoint:
    """One file in the user's folder, replaced whole at each save.

    Every process makes one, and that checks that all of them were given the same job.

    Args:
        folder: The user's `checkpoint=`. With None, nothing is kept.
        kind: "fit" or "ensemble".
        identify: Gives a checksum for each part of the job, under a name fit for a message.
    """

    def __init__(
        self, folder: Place | None, kind: str, identify: Callable[[], Mapping[str, str]]
    ) -> None:
        self.file = None if folder is None else as_path(folder, "checkpoint") / f"{kind}.npz"
        self._kind, self._due = kind, 0.0
        self._identity: Arrays = {}
        self._portable: Arrays = {}  # What is compared when the packages have changed.

        def report() -> Arrays:
            versions = {_VERSIONS: " ".join(version(name) for name in ("jaxepi", "jax", "numpyro"))}
            precision = {"precision": str(jnp.result_type(float))}
            self._identity = _texts({**versions, **precision, **identify()})
            if folder is not None and cluster.rank() == 0:
                with fingerprint.portable():
                    self._portable = _texts({**precision, **identify()})
            return self._identity

        if folder is not None or cluster.size() > 1:
            cluster.gather_and_broadcast(report, self._compare)

    def _compare(self, reports: list[Arrays]) -> Arrays:
        for number, report in enumerate(reports):
            if changed := _changes(self._identity, report):
                raise InputError(
                    f"Process {number} was given a different {self._kind} from process 0: it "
                    f"differs in its {changed}. Every process must make the same call, with the "
                    "same seed; the work is shared out for you."
                )
        return {}

    def _problem(self, stored: dict[str, Arrays]) -> str:
        """Why this job may not resume from what is stored, or ""."""
        if stored["format"]["version"] > _FORMAT:
            return "was written by a later release of jaxepi"
        if stored["identity"][_VERSIONS] == self._identity[_VERSIONS]:
            changed = _changes(self._identity, stored["identity"])
        else:
            changed = _changes(self._portable, stored["portable"])
        return changed and f"belongs to a different {self._kind}: the {changed} changed"

    def load(self, overwrite: bool) -> Arrays:
        """The state last saved by this job, or nothing. `overwrite` lets another job's go."""
        if self.file is None:
            return {}
        require_free(self.file, True)
        for stale in self.file.parent.glob(f".partial-*-{self.file.name}"):
            with contextlib.suppress(OSError):
                stale.unlink()
        if not self.file.exists():
            return {}
        try:
            with self.file.open("rb") as opened:
                stored = cluster.sections(cluster.unpack(opened))
            if not (problem := self._problem(stored)):
                return stored["state"]
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            problem = "is damaged, or is not a checkpoint"
        if overwrite:
            with writing(self.file):
                self.file.unlink()
            return {}
        raise InputError(
            f"Cannot resume: {self.file} {problem}. Make the call that wrote it, choose another "
            "folder, or start again with overwrite=True (--overwrite on the command line)."
        )

    @property
    def due(self) -> bool:
        """Whether it is time to save."""
        return self.file is not None and time.monotonic() >= self._due

    def save(self, state: Arrays) -> None:
        """Replace the saved state, all at once or not at all."""
        if self.file is None:
            return
        began = time.monotonic()
        content = cluster.under("identity", self._identity) | cluster.under("state", state)
        content |= cluster.under("portable", self._portable) | {"format/version": np.array(_FORMAT)}
        with atomic_file(self.file, overwrite=True) as draft, draft.open("wb") as opened:
            cluster.pack(opened, content)
        self._due = began + max(SECONDS / 2, (time.monotonic() - began) / _SHARE)


def _texts(parts: Mapping[str, str]) -> Arrays:
    return {name: np.array(text) for name, text in parts.items()}


def _changes(own: Arrays, other: Arrays) -> str:
    names = [name for name, checksum in own.items() if other.get(name) != checksum]
    # Under other versions, or another precision, the checksums of code differ too.
    return " and ".join([name for name in names if name in (_VERSIONS, "precision")] or names)
