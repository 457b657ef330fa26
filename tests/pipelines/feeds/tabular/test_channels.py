"""The columns and registers that add up to a home's series, and doubts about them."""

import pytest

from domain.core.errors import InputError
from tests.pipelines.feeds.reading import facts, series
from tests.pipelines.feeds.tabular.files import (
    DAY,
    FLUVIUS,
    HOME_ASSISTANT,
    HOMEWIZARD,
    IMPORT,
    counter,
    net,
    proposed,
    rows,
    warnings,
)


def test_tariffs_add_and_a_missing_phase_is_a_gap():
    columns = {"A kW": "import_kw", "B kW": "import_kw"}
    assert net("time,A kW,B kW\n2025-01-20 00:00,1,\n2025-01-20 01:00,,2", columns=columns) == {
        "00:00": -1,
        "01:00": -2,
    }
    assert net("time,A kW,B kW\n2025-01-20 00:00,1,\n2025-01-20 01:00,1,2", columns=columns) == {"01:00": -3}


@pytest.mark.parametrize("duplicates", [None, "first"])
def test_no_advice_or_setting_drops_a_registers_rows(duplicates):
    with pytest.raises(InputError, match="several series, which 'Register' tells apart") as error:
        net(FLUVIUS, columns={"Volume": "import_kw"}, duplicates=duplicates)
    assert "duplicates" not in str(error.value)


def test_entities_are_not_averaged_together():
    content = HOME_ASSISTANT.replace(",on,", ",1,")
    with pytest.raises(InputError, match="which 'entity_id' tells apart"):
        series(content, columns={"state": "load_kw"}, unit="W")


def test_a_register_is_the_same_with_other_spaces():
    columns = {"Afname Nacht": "import_kw", "Injectie Nacht": "export_kw"}
    assert len(net(FLUVIUS.replace("Afname ", "Afname\xa0", 1), columns=columns)) == 8


def test_a_misspelt_register_is_an_error():
    with pytest.raises(InputError, match="is it 'Injectie Nacht'"):
        net(FLUVIUS, columns={"Afname Nacht": "import_kw", "Injectie Naht": "export_kw"})


def test_a_tariff_or_a_direction_that_is_not_mapped_warns():
    content, columns = HOMEWIZARD, {"Import T1 kWh": "import_kw"}
    assert "'Import T2 kWh', 'Export T1 kWh', 'Export T2 kWh', so" in warnings(
        content, columns=columns, values="counter"
    )
    assert "'Injectie Nacht'" in warnings(FLUVIUS, columns={"Afname Nacht": "import_kw"})
    assert not warnings(content, columns=proposed(content)["columns"], values="counter")


def test_settings_that_contradict_the_file_do_not_pass_in_silence():
    amounts = rows("time,Import kWh", "{t},0.25", times=DAY)
    assert "is in kWh by the file, but is read in W" in warnings(amounts, **IMPORT, unit="W")
    assert "net_kw is positive for export" in warnings(amounts, columns={"Import kWh": "net_kw"})
    assert "15 minutes apart" in warnings(amounts, **IMPORT, resolution_minutes=5)
    with pytest.raises(InputError, match="resolution_minutes is 60, but the rows are 15 minutes apart"):
        net(amounts, **IMPORT, resolution_minutes=60)
    with pytest.raises(InputError, match="cumulative counter"):
        net(counter(6000, 6000.1, 6000.2), **IMPORT, values="sample")
    with pytest.raises(InputError, match='unit = "%" or "kWh"'):
        facts(rows("time,SoC", "{t},8"), home="n1", columns={"SoC": "stored_kwh"})


def test_zeros_of_quality_n_are_gaps():
    content = "time,Import kWh,QualityFlag\n2025-01-20 00:00,0,A\n2025-01-20 01:00,0,N"
    assert net(content, **IMPORT) == {"00:00": 0}


def test_rows_that_mostly_disagree_are_not_called_duplicates():
    with pytest.raises(InputError, match="some column must tell them apart") as error:
        net(rows("time,Slot,Import kWh", "{t:%F},{n},0.{n}", times=DAY), **IMPORT, resolution_minutes=15)
    assert "duplicates" not in str(error.value)
