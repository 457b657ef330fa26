import pytest

from domain.core.errors import InputError
from tests.pipelines.feeds.reading import at, facts, points
from tests.pipelines.feeds.tabular.files import PRICE, price_table


def test_a_misspelt_series_is_not_passed_over():
    with pytest.raises(InputError, match="is 'load_kwh' meant as load_kw"):
        facts("interval_start,profile,load_kwh,pv_per_kw\n2025-01-01T00:00Z,p1,1,0", resolution_minutes=30)


def test_conflicting_duplicates():
    content = price_table(["2025-01-01 00:00Z", "2025-01-01 01:00Z", "2025-01-01 00:00Z"])
    with pytest.raises(
        InputError, match=r"line 4: .* is 12 here, but 10 at file.csv, line 2. Set duplicates"
    ):
        facts(content, columns=PRICE)
    for keep, price in (("first", 10), ("last", 12)):
        assert points(facts(content, columns=PRICE, duplicates=keep), "day_ahead_price")["01-01 00:00"] == (
            60,
            price,
        )


def test_each_aggregator_gets_only_the_profiles_it_uses():
    rows = [f"2025-01-01T0{hour}:00Z,p{n},{n},0.5" for n in (1, 2, 3) for hour in (0, 1)]
    published = facts("\n".join(["interval_start,profile,load_kw,pv_per_kw", *rows]))
    held = {(fact.party, tuple(fact.event.subjects), tuple(fact.event.values[0, :, 0])) for fact in published}
    assert held == {("north", ("p1", "p2"), (1, 2)), ("south", ("p2",), (2,))}
    assert all(fact.known_at == fact.interval.end for fact in published)


def test_telemetry_belongs_to_the_homes_aggregator():
    content = "interval_start,interval_end,home,load_kw,stored_kwh\n2025-01-01 01:00,2025-01-01 01:05,s1,,4"
    (fact,) = facts(content)
    assert (fact.party, fact.event.feed) == ("south", "telemetry")
    assert points([fact], "stored_kwh", "s1") == {"01-01 00:00": (5, 4)}
    assert points([fact], "load_kw", "s1") == {}
    with pytest.raises(InputError, match="line 2: the homes file has no home 's11'; did you mean 's1'"):
        facts(content.replace("s1", "s11"))


def test_meter_energy_becomes_net_export_power():
    content = "Date;Time;Taken (Wh);Fed in\n31.01.2025;01:00;500;0,1\n31.01.2025;01:30;0;1,5"
    columns = {"Taken (Wh)": "import_kw", "fed_in": "export_kw"}
    published = facts(content, columns=columns, unit={"Fed in": "kWh"}, home="n1")
    assert points(published, "net_kw", "n1") == {"01-31 00:00": (30, -0.8), "01-31 00:30": (30, 3)}


def test_one_homes_pv_becomes_a_profile():
    content = ",GC,GG\n2025-01-01 01:00,1,2\n2025-01-01 01:30,1,3"
    published = facts(content, columns={"GC": "load_kw", "GG": "pv_kw"}, profile="p1", installed_pv_kw=4)
    assert points(published, "pv_per_kw", "p1") == {"01-01 00:00": (30, 0.5), "01-01 00:30": (30, 0.75)}


def test_a_users_forecast_is_known_when_it_was_issued():
    rows = [f"2025-01-01T0{issue}:00Z,2025-01-02T0{hour}:00Z,{issue}" for issue in (7, 8) for hour in (0, 1)]
    published = facts("\n".join(["made,interval_start,price", *rows]), columns=PRICE | {"made": "issued_at"})
    assert [(fact.event.feed, fact.known_at, fact.event.values.ravel().tolist()) for fact in published] == [
        ("day_ahead_forecast", at("2025-01-01T07:00Z"), [7, 7]),
        ("day_ahead_forecast", at("2025-01-01T08:00Z"), [8, 8]),
    ]


def test_a_revision_is_known_later_but_a_reading_never_early():
    content = "interval_start,home,net_kw,known_at\n2025-01-01T00:00Z,n1,1,2024-01-01T00:00Z\n"
    published = facts(content + "2025-01-01T00:00Z,n1,2,2025-01-09T00:00Z", resolution_minutes=15)
    assert [fact.known_at for fact in published] == [at("2025-01-01T00:15Z"), at("2025-01-09T00:00Z")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no column is a known series. Set columns"),
        ({"columns": {"price": "day_ahead"}}, "unknown name 'day_ahead'; did you mean 'day_ahead_price'"),
        ({"columns": {"prices": "day_ahead_price"}}, "no column 'prices'; is it 'price'"),
        ({"columns": {"price": "load_kw"}}, "set home or profile"),
        ({"columns": PRICE, "unit": "kW"}, "price is in kW, which is not a unit of day_ahead_price"),
    ],
)
def test_an_incomplete_mapping_says_what_to_set(options, message):
    with pytest.raises(InputError, match=message):
        facts(price_table(["2025-01-01 00:00", "2025-01-01 01:00"]), **options)
