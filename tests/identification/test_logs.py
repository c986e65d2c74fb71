"""A log gives the same samples however it was saved, or a message that names the row."""

from datetime import datetime, timedelta
from itertools import product

import numpy as np
import pandas as pd
import pytest
import scipy.io

import orblocks as orb
from orblocks.files.logs.reading import as_columns
from orblocks.identification.time_domain.record import record_of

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
    columns = as_columns(log, ["u", "y"])
    return record_of(columns, ["u"], ["y"], columns.time_column(), dt)


SEGMENT = """Channels\t2\t\t
Samples\t60\t60\t
Date\t2020/01/02\t2020/01/02\t
Time\t10:00:00.5\t10:00:00.5\t
Y_Unit_Label\tVolts\tVolts\t
X0\t0.0E+0\t0.0E+0\t
Delta_X\t2.0\t2.0\t
***End_of_Header***\t\t\t
X_Value\tu\ty\tComment"""


def labview(row):
    return table(f"LabVIEW Measurement\t\nWriter_Version\t2\n***End_of_Header***\t\n\t\n{SEGMENT}", row)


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
    "a header longer than the rows": table("time,u,y,comment"),
    "a remark after a row": table().replace("\n22.0", ",door open\n22.0"),
    "a comment among the rows": "".join([*LINES[:30], "# 3, 4, 5\n", "\n", ",,\n", *LINES[30:]]),
    "a comment below the header": table("time,u,y\n# heater, probe, and so on"),
    "a title of numbers": "2024,7\n" + table(),
    "a name on two lines": table('time,u,"y\n[°C]"'),
    "names with spaces between spaces": table("Time (s) u (%) y (°C)", "{t} {u} {y}"),
    "a commented header between spaces": table("# time u y", "{t} {u} {y}"),
    "a first column of text": table("mode,time,u,y", "manual,{t},{u},{y}"),
    "a title that the first column repeats": "auto\n" + table("mode,time,u,y", "auto,{t},{u},{y}"),
    "numbers within a column of text": table("time,u,y,note", "{at},{u},{y},lot 123456789 of 987654321"),
    "a row of totals": table() + "Mean,42.1,35.2\n",
    "a last row that is cut short": table() + "120.0,5",
    "numbers that end in a point": table(row="{t:.0f}.,{u} ,{y} "),
    "thousands": table("time [ms];u;y", "{t:_.0f};{u};{y}", 1000 * T).replace(".", ",").replace("_", "."),
    "thousands in quotes": table("time [ms],u,y", '"{t:,.0f}",{u},{y}', 1000 * T),
    "a date beside the time": table("Date,Time,u,y", "{at:%d/%m/%Y},{at:%H:%M:%S},{u},{y}"),
    "MATLAB's dates": table(row="{at:%d-%b-%Y %H:%M:%S},{u},{y}"),
    "dates in words": table(row='"{at:%a %b %d, %Y %H:%M:%S} UTC",{u},{y}'),
    "minutes and seconds": table(row="{at:%M:%S}.0,{u},{y}"),
    "milliseconds since 1970": table("timestamp,u,y", "{t:.0f},{u},{y}", 1.7e12 + 1000 * T),
    "a spreadsheet's days": table("time [d],u,y", times=45355.5 + T / 86400),
    "Keysight": table("x-axis,u,y\nsecond,Volt,Volt", "{t:+.5E},{u:+.5E},{y:+.5E}"),
    "Tektronix": "Model,MSO2024\nSample Interval,2.0\nGain,1,1\n\nLabel,,\n" + table("TIME,u,y"),
    "Siglent": "Record Length,Analog:60\nVertical Scale,1.0,2.0\n" + table("Source,u,y\nSecond,Volt,Volt"),
    "PicoScope": table("Time\tu\ty\n(ms)\t(V)\t(V)\n", "{t}\t{u}\t{y}", 1000 * T),
    "Rigol": table("X,u,y,Start,Increment,\nSequence,Volt,Volt,-6.0e+00,2.0e+00", "{k},{u},{y},"),
    "LabVIEW": labview("{t:.6f}\t{u}\t{y}"),
    "LabVIEW with decimal commas": labview("{t:.6f}\t{u}\t{y}").replace(".", ","),
    "LabVIEW without times": labview("\t{u}\t{y}"),
    "LabVIEW with times for each channel": labview("{t}\t{u}\t{t}\t{y}").replace("\tu\t", "\tu\tX_Value\t"),
    "LabVIEW in segments": labview("{t}\t{u}\t{y}").replace("\n60.0", f"\n\n{SEGMENT}\n60.0"),
    "a missing input between equal ones": "".join(LINES).replace("60.0,50.5", "60.0,"),
}


def assert_is_the_log(found):
    assert found.dt == 2
    assert np.allclose(np.hstack([found.u, found.y]), np.column_stack([U, Y]), rtol=1e-9)


ENCODINGS = [(name, encoding) for name in ("units in the names", "a row of units") for encoding in ("utf-16", "utf-32")]


@pytest.mark.parametrize(("name", "encoding"), [*product(SAVED, ["utf-8-sig", "cp1252"]), *ENCODINGS])
def test_each_way_of_saving_gives_the_same_samples(name, encoding, tmp_path):
    (tmp_path / "log.csv").write_text(SAVED[name], encoding=encoding, newline="\r\n" if encoding == "cp1252" else "\n")
    found = record(tmp_path / "log.csv")
    assert_is_the_log(found)
    assert bool(found.notes) == (name in ("a title", "a row of totals", "a last row that is cut short"))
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
        ("22.0,50.5", "22,0,50.5", "row 13 has more numbers than the 3 columns"),
        ("time,u,y", "u,y", "row 2 has more numbers than the 2 columns"),
        ("22.0,50.5", "22.0x,50.5", "row 13: time is '22.0x'"),
        ("22.0,50.5", "x22.0,50.5", "row 13: time is 'x22.0'"),
        ("\n0.0,0.0", "\n,0.0", "row 2: the time is missing"),
        ("\n2.0,0.0", "\n2.0,off", "row 3: u is 'off'"),
        ("\n22.0,50.5", '\n"22.0,50.5', "a quotation mark is never closed"),
        ("0.0,50.5", '0.0,"50.5', "row 12: a quotation mark is not closed"),
        ("time,u,y", "time,u,u", "2 columns are called u"),
    ],
)
def test_a_row_that_cannot_be_read_is_named(old, new, message, tmp_path):
    (tmp_path / "log.csv").write_text(table().replace(old, new))
    with pytest.raises(orb.ModelError, match=f"log.csv: {message}"):
        orb.identify(tmp_path / "log.csv", "u", "y")


def seconds(cells, label="time"):
    values, in_seconds = as_columns({label: cells, "y": np.zeros(len(cells))}).times(label)
    assert in_seconds
    return values.tolist()


@pytest.mark.parametrize(
    ("unit", "labels"),
    [
        (
            1e-3,
            [
                "Time/ms",
                "Time ms",
                "TIME_MS",
                "timeMs",
                "t [msec]",
                "Time (in ms)",
                "millis",
                "time_millis",
                "Zeit in ms",
            ],
        ),
        (1e-6, ["t/µs", "time_us", "Time [μs]", "micros", "Elapsed Time (microseconds)"]),
        (1, ["Time (sec.)", "t_s", "seconds", "T [s]", "Zeit / Sekunden"]),
        (60, ["Time/min", "Time min", "minutes", "time-mins"]),
        (3600, ["Time (hrs)", "time_h", "Hours", "Zeit [Std.]"]),
    ],
)
def test_a_unit_of_time_is_understood_as_people_write_it(unit, labels):
    for label in labels:
        assert as_columns({"y": [0, 1], label: [0, 2]}).time_column() == label
        assert seconds([0, 2], label) == [0, pytest.approx(2 * unit)]


@pytest.mark.parametrize("label", ["time [m]", "time_ticks", "Time/100ms", "time (10 ms)", "time_cs", "sample"])
def test_any_other_unit_is_refused_and_the_remedy_works(label):
    columns = as_columns({label: [0, 2], "y": [0, 1]})
    with pytest.raises(orb.ModelError, match="is no known unit") as refusal:
        columns.times(label)
    assert columns.times(str(refusal.value).split("as in '")[1].split("'")[0])[0].tolist() == [0, 2]


@pytest.mark.parametrize("label", ["T", "T1", "T [°C]", "T_s", "Ts", "time constant", "d", "h", "min"])
def test_other_columns_are_not_taken_for_the_time(label):
    assert as_columns({"y": [0, 1], label: [0, 2]}).time_column() is None


def test_times_that_know_their_zone_are_as_far_apart_as_their_instants():
    instants = pd.date_range("2024-03-31 00:30Z", periods=4, freq="30min").tz_convert("Europe/Berlin")
    for cells in (instants, list(instants.to_pydatetime()), [each.isoformat() for each in instants]):
        assert seconds(cells) == [0, 1800, 3600, 5400]


@pytest.mark.parametrize(
    ("cells", "days"),
    [
        (["2024-01-01", "2024-01-02", "2024-01-04"], [0, 1, 3]),
        (["01.02.2024", "02.02.2024", "01.03.2024"], [0, 1, 29]),
        (["01/12/2024", "01/13/2024"], [0, 1]),
        (["01/02/2024 18:00", "02/02/2024 06:00"], [0, 0.5]),
        (["01/02/2024 6:00 PM", "01/03/2024 6:00 AM"], [0, 0.5]),
        (["0:00:00", "18:00:00", "36:00:00"], [0, 0.75, 1.5]),
        (["12:00:00", "1 day, 0:00:00"], [0, 0.5]),
    ],
)
def test_dates_and_durations_are_converted(cells, days):
    assert seconds(cells) == [86400 * day for day in days]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "02/02/2024"], "row 1: .* the day or the month may come first"),
        (["10:00", "10:01"], "may be hours or minutes"),
        (["10:00:00", "soon"], "row 1: time is 'soon', which is no time"),
        (["31.03.2024 01:59:00 CET", "31.03.2024 03:00:00 CEST"], "row 1: the zone of time changes"),
        ([f"2024-03-31 0{time}" for time in ("1:57", "1:58", "1:59", "3:00")], "row 3: the clock skips an hour"),
        (45355.5 + np.arange(3) / 1440, r"may be a date.*'time \[d\]'"),
        (739282.5 + np.arange(3) / 24, "may be a date"),
        ([20240131235958, 20240131235959], "may be a date"),
        ([20240131, 20240201], "may be a date"),
        ([*range(101550, 101560), *range(101600, 101660), 101700], "may be a date or a clock time"),
    ],
)
def test_times_that_could_mean_two_things_are_refused(cells, message):
    with pytest.raises(orb.ModelError, match=message):
        seconds(cells)


def test_a_spreadsheet_is_read_from_the_sheet_that_has_the_columns(tmp_path):
    log = pd.DataFrame({"Date": pd.Timestamp(START) + pd.to_timedelta(T, "s"), "u": U, "y": Y})
    halves = log.assign(Date=log.Date.dt.normalize(), Time=log.Date.dt.time)
    for frame in (log, halves, log.assign(Date=T).rename(columns={"Date": "t"})):
        with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
            pd.DataFrame({"gain": [1, 2], "lag": [3, 4]}).to_excel(book, sheet_name="notes")
            frame.to_excel(book, sheet_name="run", startrow=2, startcol=1, index=False)
        assert_is_the_log(record(tmp_path / "log.xlsx"))
    assert as_columns(tmp_path / "log.xlsx", ["u"]).rows[0] == 4
    with pytest.raises(orb.ModelError, match="the sheet notes and the sheet run could each be meant"):
        orb.table(tmp_path / "log.xlsx")
    with pytest.raises(orb.ModelError, match=r"no table in it has all of u, z.*the sheet run: t, u, y"):
        orb.identify(tmp_path / "log.xlsx", "u", "z")


@pytest.mark.parametrize(
    "variables",
    [
        {"t": T, "u": U, "y": Y, "gains": [1, 2], "title": "oven"},
        {"run": {"time": T, "u": U[:, None], "y": Y}},
        {"scope": {"time": T, "signals": np.array([(U, "u"), (Y, "y")], dtype=[("values", "O"), ("label", "O")])}},
    ],
    ids=["vectors", "a struct", "Simulink's struct with time"],
)
def test_a_workspace_is_read_by_the_names_of_its_vectors(variables, tmp_path):
    scipy.io.savemat(tmp_path / "log.mat", variables)
    assert_is_the_log(record(tmp_path / "log.mat"))


def test_a_long_matrix_in_a_struct_has_a_name_for_each_column(tmp_path):
    data = np.arange(18_000.0).reshape(-1, 3)
    scipy.io.savemat(tmp_path / "log.mat", {"run": {"data": data}}, do_compression=True)
    columns = as_columns(tmp_path / "log.mat")
    assert np.array_equal(columns.numbers("run.data(:,2)"), data[:, 1])
    assert np.array_equal(columns.times("run.data(:,1)")[0], data[:, 0])
    assert np.array_equal(columns.times("run.data(:,1) [min]")[0], 60 * data[:, 0])


@pytest.mark.parametrize("name", ["log.csv", "log.xlsx", "log.mat"])
def test_a_damaged_log_is_refused_and_one_past_the_limit_is_not_read(name, tmp_path):
    (tmp_path / name).write_bytes(b"PK\x03\x04\0" + bytes(range(200)))
    with pytest.raises(orb.ModelError, match=r"no text file|not a readable"):
        as_columns(tmp_path / name)
    with (tmp_path / name).open("wb") as stream:
        stream.truncate(600_000_000)
    with pytest.raises(orb.ModelError, match="against a limit of 512 MB"):
        as_columns(tmp_path / name)
