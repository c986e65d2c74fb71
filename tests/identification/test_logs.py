"""A log gives the same samples however it was saved, or a message that names the row."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest

import orblocks as orb
from orblocks.files.logs import as_columns
from orblocks.identification.record import record_of

T = 2.0 * np.arange(60)
U = np.where(T < 20, 0.0, 50.5)
Y = np.round(20.25 - 30 * np.expm1(-np.maximum(T - 20, 0) / 25), 3)
START = datetime(2024, 1, 31, 23, 59)


def table(header="time,u,y", row="{t},{u},{y}", times=T):
    stamps = (START + timedelta(seconds=t) for t in T)
    lines = [
        row.format(k=k, t=t, u=u, y=y, at=at) for k, (t, u, y, at) in enumerate(zip(times, U, Y, stamps, strict=True))
    ]
    return "\n".join([header, *lines]) + "\n"


def record(log, dt=None):
    columns = as_columns(log)
    return record_of(columns, ["u"], ["y"], columns.time_column(), dt)


LINES = table().splitlines(keepends=True)
SAVED = {
    "clean": table(),
    "semicolons and decimal commas": table("time;u;y", "{t};{u};{y}").replace(".", ","),
    "quoted decimal commas": table('"time","u","y"', '"{t}","{u}","{y}"').replace(".", ","),
    "tabs": table().replace(",", "\t"),
    "spaces": table("  time   u   y", "  {t:8}  {u:8} {y:9}"),
    "spaces and decimal commas": table("time u y", "{t} {u} {y}").replace(".", ","),
    "a space after each comma": table().replace(",", ", "),
    "a title": "Oven 3, run 7\nSampled, 0.5, Hz\n\n" + table() + "\nEnd of the log\n",
    "a hint for spreadsheets": "sep=;\n" + table().replace(",", ";"),
    "a commented header": table("# time, u, y"),
    "units in the names": table("Time (s),U [%],y / °C"),
    "a row of units": table("time,u,y\ns,%,°C"),
    "a row of dashes": table("time,u,y\n-,-,-"),
    "milliseconds": table("time [ms],u,y", times=1000 * T),
    "minutes": table("Time (min),u,y", times=T / 60),
    "index columns": table(",Unnamed: 0,time,u,y", "{k},{k},{t},{u},{y}"),
    "a trailing separator": table("time,u,y,", "{t},{u},{y},"),
    "a column of text": table("time,mode,u,y", "{t},manual,{u},{y}"),
    "a clock that passes midnight": table(row="{at:%H:%M:%S},{u},{y}"),
    "a clock of 12 hours": table(row="{at:%m/%d/%Y %I:%M:%S %p},{u},{y}"),
    "ISO times": table("timestamp,u,y", "{at:%Y-%m-%dT%H:%M:%S}Z,{u},{y}"),
    "German dates": table("Zeit;u;y", "{at:%d.%m.%Y %H:%M:%S};{u};{y}"),
    "seconds since 1970": table(times=1.7e9 + T),
    "jitter": table(times=T + 0.3 * np.sin(7 * T) * (T[-1] > T)),
    "a row twice": "".join(LINES[:30] + LINES[29:]),
    "the header again": "".join(LINES[:30] + LINES[:1] + LINES[30:]),
    "newest first": "".join(LINES[:1] + LINES[:0:-1]),
    "a missing input between equal ones": "".join(LINES).replace("60.0,50.5", "60.0,"),
}


@pytest.mark.parametrize("name", SAVED)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_each_way_of_saving_gives_the_same_samples(name, encoding, tmp_path):
    (tmp_path / "log.csv").write_text(SAVED[name], encoding=encoding, newline="\r\n" if encoding == "cp1252" else "\n")
    found = record(tmp_path / "log.csv")
    assert found.dt == 2
    assert np.allclose(np.hstack([found.u, found.y]), np.column_stack([U, Y]), rtol=1e-9)
    if "units" in name:
        assert as_columns(tmp_path / "log.csv").label("y") == "y [°C]"


def test_a_data_frame_may_have_its_times_as_the_index():
    found = record(pd.DataFrame({"u": U, "y": Y}, index=pd.Timestamp(START) + pd.to_timedelta(T, "s")))
    assert (found.dt, found.y.ravel().tolist()) == (2, Y.tolist())


def test_a_gap_and_a_missing_output_are_left_out_and_not_made_up():
    kept = (T < 50) | (T > 60)
    found = record({"time": T[kept], "u": U[kept], "y": np.where(T == 100, np.nan, Y)[kept]})
    assert np.array_equal(found.y.ravel(), np.where(kept & (T != 100), Y, np.nan), equal_nan=True)
    assert np.allclose(found.u.ravel(), U)
    assert found.notes == ("y is missing in 1 row, first in row 44",)


def test_uneven_rows_and_a_coarse_clock_are_put_on_an_even_grid():
    t = np.cumsum(np.random.default_rng(0).uniform(0.3, 1.7, 200))
    found = record({"time": t, "u": np.sin(t / 20), "y": 3 * (t - t[0])})
    assert np.allclose(found.y.ravel(), 3 * found.dt * np.arange(len(found.y)))
    fine = 0.4 + 0.2 * np.arange(200)
    assert record({"time": np.floor(fine + 1e-9), "u": np.sin(fine), "y": fine}).dt == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("20.0,50.5", "20.0,", "row 12: the input u is missing"),
        ("22.0,50.5", "22.0,open", "row 13: u is 'open', which is no number"),
        ("22.0,50.5,", "22.0,", "row 13 does not have the 3 entries"),
        ("22.0,50.5", ",50.5", "row 13: the time is missing"),
        ("22.0,50.5", '22.0,"1,250"', "row 13: the comma in u"),
        ("22.0,50.5", "22.0,inf", "row 13: u is infinite"),
        ("time,u,y", "time,u,u", "2 columns are called u"),
    ],
)
def test_a_row_that_cannot_be_read_is_named(old, new, message, tmp_path):
    (tmp_path / "log.csv").write_text(table().replace(old, new))
    with pytest.raises(orb.ModelError, match=f"log.csv: {message}"):
        orb.identify(tmp_path / "log.csv", "u", "y")
