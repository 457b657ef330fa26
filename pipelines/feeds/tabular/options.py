"""What a user can say about a file when its content leaves something open."""

import codecs
from datetime import tzinfo
from typing import Literal, TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import BaseModel, ConfigDict, Field, field_validator

from domain.core.errors import InputError

DateOrder = Literal["day-first", "month-first"]
DecimalMark = Literal["point", "comma"]
Zone = TypeVar("Zone", bound=tzinfo | None)


class SettingNeeded(InputError):
    """A file leaves something open. It comes with the setting that most likely settles it."""

    def __init__(self, message: str, likely: tuple[str, str] = ("", "")) -> None:
        super().__init__(message)
        self.likely = likely


class TableOptions(BaseModel):
    """How a table was saved. Each is found from the content unless that is ambiguous."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    encoding: str | None = None
    """The text's encoding, such as `cp1250` or `shift_jis`, where it is neither Unicode nor Windows-1252.
    Without it other scripts are an error, and Central European accents are read as those of Windows-1252."""

    decimal: DecimalMark | None = None
    """The decimal mark, for a file in which every number looks like `1.234`. Without it such a file is an
    error if semicolons separate its cells, and otherwise has decimal points."""

    date_order: DateOrder | None = None
    """The order of day and month, for a file in which no date has a day above 12. Without it such a file is
    an error, but dates with dots, and ENTSO-E's, have the day first."""

    sheet: str | None = None
    """The one sheet of a workbook to read. Without it every visible sheet is read."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                "a".encode(codecs.lookup(name).name)
        except LookupError:
            raise ValueError(f"{name!r} is not an encoding; examples are cp1250 and shift_jis") from None
        return name


class DataOptions(TableOptions):
    """An entry of a portfolio's `data` list, less its `file`."""

    columns: dict[str, str] = Field(default_factory=dict)
    """Maps the file's headers to the names of series and key columns, as in `{ DAM_price = "day_ahead_price"
    }`. In a long table it maps the names of registers in the same way. Several of them add up if they have the
    same series. An unmapped header that is almost a series' name is an error."""

    values: Literal["interval", "counter", "sample"] | None = None
    """What a row's values are: those of its `interval`, the readings of a cumulative `counter` of energy, or a
    `sample` that holds until the next. Without it rows at irregular times are samples and others are intervals,
    and energy that keeps rising like a counter is refused."""

    unit: str | dict[str, str] | None = None
    """The unit of the values, such as `EUR/kWh`, `ct/kWh`, `W`, `MW`, `kWh` an interval, `%` of a battery, or `°F`:
    one for the file, or a table of units by column, register or series. Without it the unit that
    the file states applies, or else the series' own. Prices that are nearly all under 2 are then
    refused as possibly per kWh, and a mapped power that is mostly above 100 as possibly in W."""

    timezone: str | None = None
    """The zone of times that have no offset, such as `UTC` or `Europe/Brussels`. Without it the header's zone
    applies, or else the market's. A value in the hour that clocks skip is left out if this is set, and is
    otherwise an error."""

    stamps: Literal["start", "end"] | None = None
    """Whether a lone time column marks the start or the end of each interval. Without it, it marks the
    start."""

    resolution_minutes: int | None = Field(default=None, gt=0, le=1440)
    """The length of an interval, where the times do not show it. Without it a file of a single interval is an
    error, and samples become intervals of 5 minutes, or of 15, 30 or 60 if they are that far apart."""

    duplicates: Literal["first", "last"] | None = None
    """Which row counts where rows for one interval disagree. Without it they are an error that names both
    lines."""

    profile: str | None = None
    """The profile that the whole file is about, where no column says so. Without either, a profile's series
    are an error."""

    installed_pv_kw: float | None = Field(default=None, gt=0, allow_inf_nan=False)
    """The size of the PV system behind a `pv_kw` column. It is required to make a profile from one home's
    readings."""

    home: str | None = None
    """The home that the whole file is about, where no column says so. Without either, a home's series are an
    error."""

    driver: str | None = None
    """The driver of all of a file's charging sessions, where no column says so."""

    def timezone_or(self, usual: Zone) -> ZoneInfo | Zone:
        """The zone that the user states, or else the usual one."""
        return ZoneInfo(self.timezone) if self.timezone else usual

    @field_validator("timezone")
    @classmethod
    def _known_timezone(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone; examples are UTC and Europe/Brussels") from None
        return name
