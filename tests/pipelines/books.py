"""Small live portfolios with round numbers, worked from the command line."""

from decimal import Decimal

from tests.pipelines.exports import exported_rows
from tests.pipelines.markets.local.cases import write_street


class Trading:
    def __init__(self, cli, folder):
        self.cli, self.folder, self.path = cli, folder, folder / "portfolio.toml"
        self._files = 0

    def write(self, name, *lines):
        (self.folder / name).write_text("\n".join(lines) + "\n")
        return self.folder / name

    def edit(self, name, old, new):
        text = (self.folder / name).read_text()
        assert old in text
        (self.folder / name).write_text(text.replace(old, new))

    def deliver(self, *lines, status=0):
        self._files += 1
        return self.cli("ingest", self.path, self.write(f"delivery-{self._files}.csv", *lines), status=status)

    def run(self, kind, at, status=0):
        return self.cli("run", kind, self.path, "--at", at, "--json", status=status).json

    def restate(self, start, end, *options, status=0):
        period = ("--from", start, "--to", end)
        return self.cli(
            "restate", self.path, *period, "--reason", "agreed", *options, "--json", status=status
        ).json

    def table(self, name, *options):
        return exported_rows(self.cli, name, *options)

    def amounts(self, market, *options):
        lines = self.table("statement", *options)
        return {line["party"]: Decimal(line["amount"]) for line in lines if line["market"] == market}

    def assert_provable(self):
        assert self.cli("verify", "--json").json["ok"]
        assert self.cli("replay", "--strict", "--json").json["runs"]


class Nem(Trading):
    """North has the homes a and b, and south has c. At $1,200/MWh, 1 kW for an interval earns 10 cents."""

    DAY = "2025-01-15T00:00"

    def __init__(self, cli, folder):
        super().__init__(cli, folder)
        self.homes("a,north", "b,north", "c,south")
        self.write(
            "prices.csv",
            "SETTLEMENTDATE,REGIONID,RRP",
            *(f"2025/01/15 18:{minute:02}:00,NSW1,1200" for minute in range(5, 60, 5)),
        )
        self.write(
            "forecast.csv",
            "LASTCHANGED,DATETIME,REGIONID,RRP",
            *(f"2025/01/15 17:30:00,2025/01/15 {end}:00,NSW1,50" for end in ("18:30", "19:00", "19:30")),
        )
        self.write(
            "portfolio.toml",
            'name = "fleet"\nmarket = "nem"\nzone = "NSW1"\nhomes = "homes.csv"\ndata = ["prices.csv", "forecast.csv"]',
            '[rolling]\nhorizon = ["1x5min", "1x30min"]\nfcas = []',
        )

    def homes(self, *rows, columns="home,aggregator"):
        self.write("homes.csv", f"battery_kw,battery_kwh,{columns}", *(f"6,10,{row}" for row in rows))

    def bid(self, *minutes):
        return [self.run("rolling", f"2025-01-15T18:{minute:02}") for minute in minutes][-1]

    def read(self, *minutes, status=0, **net_kw):
        rows = [
            f"2025-01-15T18:{minute:02}+10:00,2025-01-15T18:{minute + 5:02}+10:00,{home},{kw}"
            for minute in minutes
            for home, kw in net_kw.items()
        ]
        return self.deliver("interval_start,interval_end,home,net_kw", *rows, status=status)

    def settle(self):
        return self.run("settlement", self.DAY)


class Local(Trading):
    """One battery in a local market. Day-ahead is 100 EUR/MWh, and imbalance 50 long and 150 short."""

    DAY, NEXT = "2025-01-03", "2025-01-04"

    def __init__(self, cli, folder):
        super().__init__(cli, folder)
        write_street(folder, night_prices=(20, 20, 20), last_day=6, settings="")

    def read(self, day, **net_kw):
        rows = [f"{day}T{hour:02}:00+01:00,{home},{kw}" for hour in range(24) for home, kw in net_kw.items()]
        return self.deliver("interval_start,home,net_kw", *rows)

    def settle(self, day=DAY):
        return self.run("settlement", day)
