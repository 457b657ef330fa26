import numpy as np
import pytest
from nemreader import NEMFile

from domain.core.errors import InputError
from pipelines.feeds.reader import read_data
from pipelines.feeds.tabular.options import DataOptions
from pipelines.feeds.tabular.source import read_source
from tests.pipelines.feeds.reading import facts, points, source

NMI = "NMI0000001"


def channel(suffix, unit="kWh", minutes=30):
    return f"200,{NMI},E1B1,,{suffix},,,{unit},{minutes},"


def day(date, value, count=48, quality="A", updated=""):
    return f"300,{date},{f'{value},' * count}{quality},,,{updated},"


def nem12(*rows):
    return "\n".join(["100,NEM12,202501020000,MDP,US", *rows, "900"])


def net(content):
    return points(facts(content), "net_kw", NMI)


def test_channels_of_different_units_and_lengths_are_netted():
    found = net(nem12(channel("E1"), day(20250101, 0.5), channel("B1", "Wh", 15), day(20250101, 750, 96)))
    assert (len(found), next(iter(found)), set(found.values())) == (96, "12-31 14:00", {(15, 2)})


def test_null_readings_and_missing_channels_are_gaps():
    consumption = (
        channel("E1"),
        day(20250101, 1, quality="V"),
        "400,1,40,A,,",
        "400,41,48,N,,",
        day(20250102, 1),
    )
    assert len(net(nem12(*consumption, channel("B1"), day(20250101, 0)))) == 40


def test_the_later_update_prevails_in_any_order():
    days = (day(20250101, 2, updated=20250109000000), day(20250101, 1, updated=20250102000000))
    assert set(net(nem12(channel("E1"), *days)).values()) == {(30, -4)}


def test_a_portals_file_with_no_header_or_footer_reads_with_a_warning():
    content = "\n".join([channel("E1"), day(20250101, 0.25)])
    (note,) = read_data(source(content), DataOptions(), None).notes
    assert note.warning and "no 900 record" in note.text
    assert list(net(content).values()) == [(30, -0.5)] * 48


@pytest.mark.parametrize("new_suffix", ["E1", "E2"])
@pytest.mark.parametrize("configured", ["", "E1E2"])
def test_the_day_of_a_meter_swap_is_kept(new_suffix, configured):
    old = [
        f"200,{NMI},{configured or 'E1'},,E1,,old,kWh,30,",
        day(20250101, 1),
        day(20250102, 1, quality="V"),
        "400,21,48,N,,",
    ]
    new = [
        f"200,{NMI},{configured or new_suffix},,{new_suffix},,new,kWh,30,",
        day(20250102, 2, quality="V"),
        "400,1,22,N,,",
        day(20250103, 2),
    ]
    found = [kw for _, kw in net(nem12(*old, *new)).values()]
    # For an hour there was no meter.
    assert found == [-2] * (48 + 20) + [-4] * (26 + 48)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (nem12(channel("E1"), day(20250101, 1, 47)), "line 3: a day of 30-minute intervals needs 48 values"),
        (nem12(channel("E1"), day(20250101, -1)), "line 3: a reading is negative"),
        (nem12(channel("E1"), day(20250101, "x")), "line 3: a reading is not a number"),
        (nem12(channel("E1"), day(20250132, 1)), "line 3: '20250132' is not a date"),
        (nem12(channel("E1", "kVA"), day(20250101, 1)), "line 2: channel E1 is in 'kVA'"),
        (nem12(channel("E1"), day(20250101, 1), day(20250101, 2)), "line 4: this day differs from line 3"),
        (nem12(channel("E1"), day(20250101, 1))[:-4], "line 3: no 900 record follows, and channel B1"),
        (nem12().replace("NEM12", "NEM13"), "NEM13 has no intervals"),
    ],
)
def test_a_bad_file_names_its_line_and_cause(content, message):
    with pytest.raises(InputError, match=message):
        net(content)


@pytest.mark.parametrize("name", ["month-solar", "multiple-quality", "different-interval-length"])
def test_real_files_agree_with_nemreader(shared, name):
    path = shared / f"data/households/nem12-{name}.csv"
    with path.open() as file:
        (channels,) = NEMFile(path).parse_nem_file(file).readings.values()
    energy = {suffix: reads for suffix, reads in channels.items() if suffix[0] in "BE"}
    net_kwh = sum(
        np.array([read.read_value for read in reads]) * (1 if suffix[0] == "B" else -1)
        for suffix, reads in energy.items()
    )
    (meter,) = (part for part in read_data(read_source(path), DataOptions(), None).series if part.feed)
    np.testing.assert_allclose(meter.values[:, 0] * meter.minutes / 60, net_kwh, atol=1e-9)
    assert (meter.start + np.timedelta64(10, "h")).tolist() == [read.t_start for read in energy["E1"]]
