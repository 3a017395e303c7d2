"""Writing results so that a failure, a kill or a full disk never damages an earlier one."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from jaxepi._base.errors import InputError

Place = str | os.PathLike[str]


class AlreadyThere(InputError, FileExistsError):
    """An earlier result stands where a new one was to go."""


class WriteError(InputError, OSError):
    """A result could not be written. Earlier results are whole."""


def as_path(path: Place, what: str = "The path") -> Path:
    """A path from text, with `~` expanded."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{what} must name a file or folder, not {path!r:.80}.")
    return Path(path).expanduser()


def require_free(path: Place, overwrite: bool, names: Iterable[str] | None = None) -> Path:
    """Refuse, before long work, a file (or a folder for these `names`) that cannot be written."""
    path = as_path(path)
    for file in [path] if names is None else [path / name for name in names]:
        if file.is_dir():
            raise AlreadyThere(f"{file} is a folder. Give the name of a file.")
        if file.exists() and not overwrite:
            raise _taken(file)
    start = path.absolute().parent if names is None else path.absolute()
    folder = next(each for each in (start, *start.parents) if each.exists())
    if not folder.is_dir():
        raise WriteError(f"Cannot write {path}: {folder} is a file, not a folder.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise WriteError(f"Cannot write {path}: no permission to write in {folder}.")
    return path


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explain an operating system's refusal to write `path`."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            cause = "the disk is full, or a quota is reached. Free some space or write elsewhere"
        else:
            cause = error.strerror or str(error)
        raise WriteError(f"Cannot write {path}: {cause}. Earlier results are whole.") from error


@contextlib.contextmanager
def atomic_file(path: Place, *, overwrite: bool = False) -> Iterator[Path]:
    """A temporary path to write to, which becomes `path` only if the block ends well."""
    path = require_free(path, overwrite)
    draft = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name[-64:]}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            publish(draft, path, overwrite=overwrite)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_file(path: Place, content: str | bytes, *, overwrite: bool = False) -> None:
    """Write bytes, or text as UTF-8, all at once or not at all."""
    with atomic_file(path, overwrite=overwrite) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)


@contextlib.contextmanager
def atomic_folder(path: Place, *, overwrite: bool = False) -> Iterator[Path]:
    """A temporary folder whose files move into `path` only once all of them are written.

    The folder may exist: its other files stay, and a name that is taken needs `overwrite`.
    """
    path = require_free(path, overwrite, ())
    existed = path.is_dir()
    draft = (path if existed else path.parent) / f".partial-{secrets.token_hex(4)}"
    try:
        with writing(path):
            draft.mkdir(parents=True)
            yield draft
            files = sorted(each for each in draft.rglob("*") if each.is_file())
            require_free(path, overwrite, [str(file.relative_to(draft)) for file in files])
            for file in files:
                _flush(file)
            if not path.exists():
                draft.rename(path)
                return
            for file in files:
                target = path / file.relative_to(draft)
                target.parent.mkdir(parents=True, exist_ok=True)
                publish(file, target, overwrite=overwrite)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def publish(draft: Path, path: Path, *, overwrite: bool) -> None:
    """Give a finished file its name, on the same disk, in one step."""
    _flush(draft)
    if not overwrite:
        try:
            os.link(draft, path)  # Unlike a rename, it fails if another process got there first.
        except OSError:
            if path.exists():
                raise _taken(path) from None
        else:
            draft.unlink()
            return
    os.replace(draft, path)


def _flush(file: Path) -> None:
    with file.open("rb+") as opened:
        os.fsync(opened.fileno())


def _taken(path: Path) -> AlreadyThere:
    return AlreadyThere(
        f"{path} exists already. Write elsewhere, or replace it with overwrite=True "
        "(--overwrite on the command line)."
    )
