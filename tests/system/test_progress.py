import subprocess
import sys
import time

from orblocks import progress


def work(seconds, shown=True):
    with progress.Progress(lambda count: f"step {count}", shown) as report:
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            report(7)
        report(7)


def test_short_work_and_work_that_is_not_shown_are_silent(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 60)
    work(0.01)
    monkeypatch.setattr(progress, "_PATIENCE", 1e-4)
    work(0.01, shown=False)
    assert capsys.readouterr() == ("", "")


def test_a_log_file_is_not_flooded(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 1e-3)
    work(0.128)
    said = capsys.readouterr().err
    assert 1 <= said.count("orblocks: step 7 after") <= 10
    assert said.endswith("\n")


def test_the_user_may_still_choose_how_processes_start():
    script = """
import multiprocessing
from orblocks import progress
progress._PATIENCE = 0
progress.Progress(str)(1)
multiprocessing.set_start_method("spawn")
"""
    subprocess.run([sys.executable, "-c", script], check=True)
