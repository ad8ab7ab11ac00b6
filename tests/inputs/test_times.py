import numpy as np
import pandas as pd
import pytest

#: Six consecutive periods, in order.
RUNS = [
    ["97", "98", "99", "00", "01", "02"],
    ["FY97", "FY98", "FY99", "FY00", "FY01", "FY02"],
    ["2010.8", "2010.9", "2010.10", "2010.11", "2010.12", "2011.1"],
    [2010.08, 2010.09, 2010.10, 2010.11, 2010.12, 2011.01],
    [2010.1, 2010.2, 2010.3, 2010.4, 2011.1, 2011.2],
    [2010.667, 2010.75, 2010.833, 2010.917, 2011.0, 2011.083],
    ["2010.25", "2010.5", "2010.75", "2011", "2011.25", "2011.5"],
    ["2010m8", "2010m9", "2010m10", "2010m11", "2010m12", "2011m1"],
    ["2010-08", "2010-09", "2010-10", "2010-11", "2010-12", "2011-01"],
    ["2010/8", "2010/9", "2010/10", "2010/11", "2010/12", "2011/1"],
    [201008, 201009, 201010, 201011, 201012, 201101],
    ["201010", "201011", "201012", "201101", "201102", "201103"],
    [20103, 20104, 20111, 20112, 20113, 20114],
    [20101, 20102, 20103, 20104, 20105, 20106],
    [20101228, 20101229, 20101230, 20101231, 20110101, 20110102],
    ["2010q3", "2010q4", "2011q1", "2011q2", "2011q3", "2011q4"],
    ["Q3 2010", "Q4 2010", "Q1 2011", "Q2 2011", "Q3 2011", "Q4 2011"],
    ["2010H1", "2010H2", "2011H1", "2011H2", "2012H1", "2012H2"],
    ["2020-W51", "2020-W52", "2020-W53", "2021-W01", "2021-W02", "2021-W03"],
    ["2020w50", "2020w51", "2020w52", "2021w1", "2021w2", "2021w3"],
    ["1997/98", "1998/99", "1999/00", "2000/01", "2001/02", "2002/03"],
    [f"{year}-{year + 4}" for year in range(1990, 2020, 5)],
    ["28/12/2010", "29/12/2010", "30/12/2010", "31/12/2010", "01/01/2011", "02/01/2011"],
    ["wave 8", "wave 9", "wave 10", "wave 11", "wave 12", "wave 13"],
    pd.to_datetime(["2019-10-01", "2019-11-01", "2019-12-02", "2020-01-02", "2020-02-03", "2020-03-02"]),
    pd.date_range("2020-01-06", periods=6, freq="35D"),
    pd.date_range("2020-03-26", periods=6, freq="D", tz="Europe/Vienna"),
    pd.interval_range(1990, 2020, 6),
    pd.Categorical(list("zyxwvu"), categories=list("zyxwvu"), ordered=True),
    *(pd.period_range("2019-11-01", periods=6, freq=freq) for freq in ("Y", "Q", "M", "W", "D", "h")),
]


@pytest.mark.parametrize("times", RUNS, ids=lambda times: str(times[0]))
def test_order_gap_and_next_period_agree(times, make_table, read):
    table = make_table(times=times)
    position = table.index % 6
    shuffled = table.sample(frac=1, random_state=1)
    np.testing.assert_array_equal(read(shuffled, dynamic="own").y, table["y"].to_numpy().reshape(5, 6).T)
    with pytest.raises(ValueError, match=r"gap in time|ambiguous"):
        read(table[position != 2], dynamic="own")

    panel = read(table[position < 4], dynamic="own")
    for new, follows in (([4], True), ([4, 5], True), ([5], False)):
        x, labels = panel.design_for(table[position.isin(new)].iloc[::-1])
        np.testing.assert_array_equal(x[:, 0, 1], table["x"][new])
        assert panel.is_followed_by(labels) == follows
    later = read(table[position > 0], dynamic="own")
    assert not later.is_followed_by(later.design_for(table[position == 0])[1])


def test_hours_across_a_clock_change_have_no_gap(make_table, read):
    hours = pd.date_range("2020-03-29", periods=4, freq="h", tz="Europe/Vienna")
    assert read(make_table(times=hours), dynamic="own").times.hour.tolist() == [0, 1, 3, 4]


@pytest.mark.parametrize(
    "times", [[98, 99, 0, 1], ["90", "95", "00", "10"], ["2010.3", "2010.10", "2010.11"]], ids=str
)
def test_an_ambiguous_order_is_an_error_where_it_matters(times, make_table, read):
    table = make_table(times=times)
    for options in ({"lag": 1}, {"dynamic": "own"}):
        with pytest.raises(ValueError, match=r"ambiguous: as numbers .* by the calendar"):
            read(table, **options)
    with pytest.warns(UserWarning, match="sorted as numbers"):
        assert read(table).times.tolist() == sorted(times, key=float)
    table["t"] = pd.Categorical(table["t"], categories=times, ordered=True)
    assert read(table).times.tolist() == times


@pytest.mark.parametrize("times", [[1, 2, 3, 90], [2010.25, 2010.5, 2010.75], [0.5, 1.0, 4.0]], ids=str)
def test_plain_numbers_stay_numbers(times, make_table, read, recwarn):
    assert read(make_table(times=times[::-1])).times.tolist() == times
    assert not recwarn.list
