"""The telegrams of a smart meter's P1 port."""

from tests.pipelines.feeds.tabular.files import net


def test_a_telegrams_counters_become_net_power():
    telegram = (
        "/XMX5\r\n\r\n0-0:1.0.0(25072012{:02}00S)\r\n1-0:1.8.1({:010.3f}*kWh)\r\n"
        "1-0:1.8.2(000007.000*kWh)\r\n1-0:2.8.1(000001.000*kWh)\r\n!00\r\n"
    )
    assert net("".join(telegram.format(5 * n, 900 + n / 4) for n in range(3))) == {"10:00": -3, "10:05": -3}
