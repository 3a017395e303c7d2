import io
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxepi._base import progress


def test_quick_jobs_show_nothing(capsys):
    with progress.Progress("Sampling", 10) as bar:
        bar.advance(10)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("terminal", [False, True])
def test_slow_jobs_count_every_thread_on_stderr(monkeypatch, capsys, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr(progress, "QUIET", 0.01)
    monkeypatch.setattr(progress, "QUIET_IN_LOG", 0.01)
    with progress.Progress("[red]Runs", 5000) as bar, ThreadPoolExecutor(4) as pool:
        list(pool.map(bar.advance, [1] * 4000))
        for _ in range(3000):
            if "4,000 of 5,000" in stream.getvalue():
                break
            time.sleep(0.01)
    assert "4,000 of 5,000" in stream.getvalue() and "[red]Runs" in stream.getvalue()
    assert ("\x1b" in stream.getvalue()) == terminal
    assert capsys.readouterr().out == ""
