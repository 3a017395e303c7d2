import contextlib
import resource
import signal

import pytest
import xarray as xr

import jaxepi as je
from jaxepi._base.files import atomic_file, atomic_folder, require_free, write_file
from jaxepi._base.netcdf import write_netcdf


@contextlib.contextmanager
def room_for(size):
    """The kernel refuses to let any file grow past `size` bytes, as on a full disk."""
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


def contents(folder):
    return {str(p.relative_to(folder)): p.read_text() for p in folder.rglob("*") if p.is_file()}


def test_an_earlier_file_is_replaced_only_on_request(tmp_path):
    write_file(tmp_path / "new/a.txt", "one")
    with pytest.raises(je.InputError, match="overwrite=True"):
        write_file(tmp_path / "new/a.txt", "two")
    assert contents(tmp_path) == {"new/a.txt": "one"}
    write_file(tmp_path / "new/a.txt", "two", overwrite=True)
    assert contents(tmp_path) == {"new/a.txt": "two"}


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(FileExistsError), atomic_file(tmp_path / "a") as draft:
        draft.write_text("mine")
        (tmp_path / "a").write_text("theirs")
    assert contents(tmp_path) == {"a": "theirs"}


def test_a_folder_changes_only_when_every_file_is_written(tmp_path):
    with atomic_folder(tmp_path / "out") as draft:
        (draft / "a").write_text("one")
        (draft / "b").write_text("one")
    with pytest.raises(KeyError), atomic_folder(tmp_path / "out", overwrite=True) as draft:
        (draft / "a").write_text("two")
        raise KeyError
    with pytest.raises(FileExistsError), atomic_folder(tmp_path / "out") as draft:
        (draft / "0").write_text("two")
        (draft / "b").write_text("two")
    assert contents(tmp_path) == {"out/a": "one", "out/b": "one"}
    with atomic_folder(tmp_path / "out", overwrite=True) as draft:
        (draft / "a").write_text("two")
    assert contents(tmp_path) == {"out/a": "two", "out/b": "one"}


def test_a_full_disk_leaves_the_earlier_result_whole(tmp_path):
    write_file(tmp_path / "a.nc", "earlier")
    data = xr.Dataset({"x": ("i", range(10**6))})
    with room_for(2**22), pytest.raises(je.InputError, match="disk is full"):
        write_netcdf(tmp_path / "a.nc", data, overwrite=True)
    assert contents(tmp_path) == {"a.nc": "earlier"}


def test_impossible_places_are_refused_before_any_work(tmp_path):
    (tmp_path / "file").write_text("")
    with pytest.raises(je.InputError, match="is a file, not a folder"):
        require_free(tmp_path / "file/a.nc", True)
    with pytest.raises(je.InputError, match="is a folder"):
        require_free(tmp_path, True)
    with pytest.raises(je.InputError, match="must name a file"):
        require_free(True, True)
