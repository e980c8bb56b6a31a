"""Series that lie in rows, Excel's serial dates, and the names of time steps."""

import gzip

import numpy
import pandas
import pytest

from hf_longconv.data.series.csv_series import SeriesSource, read_series
from hf_longconv.data.series.time_step import check_time_step, time_step_of
from support.files import workbook

NAN = numpy.nan
TSF = "# Note\n@relation r\n@attribute series_name string\n@attribute start_timestamp date\n@frequency {}\n@data\n"


def read(tmp_path, content, **options):
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_series(SeriesSource(str(tmp_path / "a.csv"), **options), 1)


@pytest.mark.parametrize(
    ("frequency", "step"), [("weekly", "7D"), ("quarterly", "QS"), ("half_hourly", "30min"), ("4_seconds", "4s")]
)
def test_a_tsf_file_has_a_series_in_each_line(tmp_path, frequency, step):
    times = pandas.date_range("2015-01-01", periods=5, freq=step)
    text = TSF.format(frequency) + f"T2:{times[0]:%F %H-%M-%S}:1,?,3,4\nT10:{times[1]:%F %H-%M-%S}:5.5,6\n\n"
    series = read(tmp_path, gzip.compress(text.replace("\n", "\r\n").encode("utf-8-sig")))
    assert (series.names, list(series.times)) == (["T2", "T10"], list(times))
    numpy.testing.assert_equal(series.values.T, [[1, NAN, 3, 4], [NAN, 5.5, 6, NAN]])


def test_series_with_no_dates_end_together(tmp_path):
    series = read(tmp_path, "@attribute name string\n@data\na:1,2,3\nb:4,5\n")
    numpy.testing.assert_equal(series.values.T, [[1, 2, 3], [NAN, 4, 5]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TSF.format("daily"), "holds no series"),
        (TSF.format("daily") + "a:1,2\n", "line 7 has 1 attributes"),
        (TSF.format("daily") + "a:soon:1,2\n", "'soon' is not a time"),
        (TSF.format("often") + "a:2015-01-01 00-00-00:1,2\n", "not 'often'"),
        (TSF.format("daily") + "a:2015-01-01 00-00-00:1,x,3\n", "step 2: 'x' in column 'a'"),
        ("land,2001,2002,2003\na,1,2,3\na,1,2,3\n", "the same name"),
    ],
)
def test_a_faulty_file_of_rows_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("header", "following"),
    [
        ("2021-03-01,2021-03-02,2021-03-03", "2021-03-04 00:00:00"),
        ("1/22/20,1/23/20,1/24/20", "2020-01-25 00:00:00"),
        ("2020Q2,2020Q3,2020Q4", "2021-01-01 00:00:00"),
        ("1960,1961,1962", "1963.0"),
        ("1960 [YR1960],1961 [YR1961],1962 [YR1962]", "1963.0"),
    ],
)
@pytest.mark.parametrize("notes", ["", '"Source","Made up",\n\n"Updated","2024-01-15",\n\n'])
def test_times_may_run_across_the_top(tmp_path, header, following, notes):
    rows = ",X,1.5,1,2,3\nNorth,Y,2.5,,5,6\nSouth,Y,3.5,7,8,9\n"
    with pytest.warns(UserWarning, match="left out: 'Lat'"):
        series = read(tmp_path, f"{notes}Part,Land,Lat,{header}\n{rows}")
    assert (series.names, str(series.times[-1])) == (["X", "North Y", "South Y"], following)
    numpy.testing.assert_equal(series.values.T, [[1, 2, 3], [NAN, 5, 6], [7, 8, 9]])


@pytest.mark.parametrize("times", [("when", "2020-01-01", "2020-01-02", "2020-01-03"), ("step", 1, 2, 3)])
def test_ids_that_look_like_years_stay_columns(tmp_path, times):
    series = read(tmp_path, "{},2001,2002,2003\n{},1.5,2.5,3.5\n{},4.5,5.5,6.5\n{},7.5,8.5,9.5\n".format(*times))
    assert series.names == ["2001", "2002", "2003"]


@pytest.mark.parametrize(("step", "decimals"), [("D", 0), ("MS", 0), ("h", 2), ("h", 5), ("10min", 4), ("s", 10)])
@pytest.mark.parametrize("in_workbook", [False, True])
def test_serial_dates_become_dates(tmp_path, step, decimals, in_workbook):
    times = pandas.date_range("2024-01-01", periods=31, freq=step)
    serials = 45292 + (times[:-1] - times[0]) / pandas.Timedelta(days=1)  # Excel's number for the first
    rows = [["y", "Order Date"], *([row % 7, round(serial, decimals)] for row, serial in enumerate(serials))]
    with pytest.warns(UserWarning, match="Excel's number for 2024-01-01"):
        series = read(tmp_path, workbook(sheet=rows) if in_workbook else "".join("{},{}\n".format(*x) for x in rows))
    assert (series.names, list(series.times)) == (["y"], list(times))


@pytest.mark.parametrize(("name", "first"), [("step", 45000), ("time", 1000), ("date", 1990), ("time", 60000)])
def test_other_numbers_stay_numbers(tmp_path, name, first):
    assert read(tmp_path, f"{name},y\n{first},1\n{first + 1},5\n{first + 2},2\n").times[0] == first


def test_a_series_beside_real_dates_is_no_serial_date(tmp_path):
    series = read(tmp_path, "when,time\n2020-01-01,45000\n2020-01-02,45007\n")
    assert series.values.tolist() == [[45000], [45007]]


def at_steps(tmp_path, step, count=30):
    times = pandas.date_range("2024-01-01", periods=count, freq=step) if isinstance(step, str) else step
    return read(tmp_path, "time,y\n" + "".join(f"{time},1\n" for time in times))


def test_time_steps_have_names(tmp_path):
    names = {"15min": "15 minutes", "h": "1 hour", "B": "1 working day", "14D": "2 weeks", "250ms": "0.25 seconds"}
    names |= {"MS": "1 month", "ME": "1 month", "QE": "3 months", "YS": "1 year", range(0, 50, 5): "5"}
    assert {step: time_step_of(at_steps(tmp_path, step)) for step in names} == names


def test_only_a_step_that_surely_differs_is_refused(tmp_path):
    check_time_step(at_steps(tmp_path, "B", 8), "1 working day", "a.csv")
    check_time_step(at_steps(tmp_path, range(9)), "1 hour", "a.csv")
    check_time_step(at_steps(tmp_path, [0, 0.333, 0.667]), "0.333333", "a.csv")
    for step, trained in (("D", "1 working day"), (range(9), "5")):
        with pytest.raises(ValueError, match=f"a step of {trained}"):
            check_time_step(at_steps(tmp_path, step), trained, "a.csv")
