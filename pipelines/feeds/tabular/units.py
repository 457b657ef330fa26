"""Units in headers and settings, and their conversion to those of the series."""

import re
import unicodedata
from typing import Any

_CURRENCIES = {"€": "EUR", "£": "GBP", "$": "", "euro": "EUR", "": ""}
_CENTS = ("c", "ct", "cent", "cents", "p", "öre", "øre")
_PREFIX_KW = {"": 0.001, "k": 1.0, "m": 1000.0}
_PRICE = re.compile(r"([a-zöø]{1,5}|[€£$]|) ?(?:/|per) ?([km])wh")
_POWER = re.compile(r"([km]?)w(h?)")
_IN_BRACKETS = re.compile(r"[\[(]\s*([^\[\]()]+?)\s*[\])]")
_SHARE = re.compile(r"(k?)w(h?)/kwp?")
_MONEY = r"eur|aud|gbp|chf|pln|[dns][eko]k|cents?|ct?|[€£$]"
_PRICE_IN_WORDS = re.compile(
    rf"(?:(?<![a-z])({_MONEY})[ _]?(?:[ _/]|per)[ _]?(?:per[ _])?|(?<![a-z])per[ _]|/ ?)([km]wh)(?![a-z])"
)
# Alone, or joined on as in `importKWh`. Not a rating such as 5kW, nor the w of w/o.
_POWER_IN_WORDS = re.compile(
    r"(?:(?<![^\W_])(?i:[km]?wh?)|(?<=[a-z])(?:[kKM]Wh?|(?<![kKM])Wh|(?i:kwh)))(?![^\W_]|/)"
)
_OTHERS_IN_WORDS = re.compile(r"%|°[cf]|(?<![a-z])(?:k?varh?|kvah)(?![a-z])")
_SPELT_OUT = {
    r"kilo[-_ ]?watt[-_ ]?hours?": "kWh",
    r"watt[-_ ]?hours?": "Wh",
    r"k[ _]w[ _]?h|kw[ _-]h(?=[\])]?$)": "kWh",  # as when a name is split at its capitals
    "k[ _]w": "kW",
    r"kwh ?/ ?h": "kW",
    r"kwh ?/ ?(\d+ ?m(in)?|hh|interval|day|d)": "kWh",
    "kilo[-_ ]?watts?": "kW",
    "watts?": "W",
    "percent(age)?|pct": "%",
}
_TEMPERATURES = {"c": (0.0, 1.0), "f": (32.0, 5 / 9), "k": (273.15, 1.0)}


def unit_of_series(name: str) -> str:
    """The unit that a series is held in, from the end of its name. A price's is given less its currency."""
    endings = {
        "_price": "/MWh",
        "_per_kw": "kW/kW",
        "_kw": "kW",
        "_kwh": "kWh",
        "_c": "°C",
        "_seconds": "s",
        "_hours": "h",
        "_plugged_in": "1",
    }
    return next(unit for ending, unit in endings.items() if name.endswith(ending))


def unit_in_label(label: str, target: str = "") -> str:
    """The unit that a header states anywhere, as in `Price [EUR/kWh]`, `load_w` or `Energy Wh (A)`, or nothing.

    Of several, one that can become the `target` counts. One in mid-header that cannot is taken for part of the name.
    """
    label = unicodedata.normalize("NFKC", label)
    for words, unit in _SPELT_OUT.items():
        label = re.sub(rf"(?i)(?<![a-z])({words})(?![a-z])", unit, label)
    bracketed = [unit for unit in _IN_BRACKETS.findall(label) if is_unit(unit)]
    found = [(unit, True) for unit in bracketed] + _units_in_words(label)
    fitting = [unit for unit, _ in found if not target or convert(1.0, unit, target, 1.0)]
    return next(iter(fitting or [unit for unit, is_certain in found if is_certain]), "")


def is_unit(text: str) -> bool:
    """Whether the text is a unit, and nothing else."""
    text = text.casefold()
    patterns = (_PRICE, _POWER, _SHARE, _OTHERS_IN_WORDS)
    return text in ("m³", "m3") or any(pattern.fullmatch(text) for pattern in patterns)


def is_energy(unit: str) -> bool:
    """Whether a unit is one of energy, or of energy for each kW installed."""
    return bool(re.fullmatch(r"[km]?wh(/kwp?)?", unit.casefold().strip("[]() ")))


def _units_in_words(label: str) -> list[tuple[str, bool]]:
    """Each unit, and whether it is surely meant as the values' own."""
    lower = label.casefold()
    if share := _SHARE.search(lower):
        return [(share[0], True)]
    found = []
    for price in _PRICE_IN_WORDS.finditer(lower):
        money = price[1] or ""
        found.append(
            (f"{money.upper() if len(money) == 3 else money}/{_spelt(price[2])}", price.end() == len(lower))
        )
    if not found and not re.search(r"per[ _]kwp?\b", lower):
        powers = list(_POWER_IN_WORDS.finditer(label))[::-1]
        found += [(_spelt(power[0]), power.end() == len(label)) for power in powers]
    return found + [(other.upper(), "va" in other) for other in _OTHERS_IN_WORDS.findall(lower)]


def _spelt(unit: str) -> str:
    return unit.casefold().replace("m", "M").replace("w", "W")


def convert(values: Any, unit: str, target: str, hours: Any) -> tuple[str, Any] | None:
    """The target unit, with its currency if known, and the values in it. None if `unit` cannot become it."""
    unit = unit.casefold().strip("[]() ")
    if target == "/MWh" and (price := _PRICE.fullmatch(unit)):
        in_cents = price[1] in _CENTS
        currency = "" if in_cents else _CURRENCIES.get(price[1], price[1].upper())
        return f"{currency}/MWh", values * ((1000 if price[2] == "k" else 1) / (100 if in_cents else 1))
    if target == "kWh" and unit == "%":  # until the battery's size is at hand
        return unit, values
    if target in ("kW", "kWh") and (power := _POWER.fullmatch(unit)):
        scaled = values * _PREFIX_KW[power[1]]
        if target == "kW":
            return target, scaled / hours if power[2] else scaled
        return (target, scaled) if power[2] else None
    if target == "kW/kW" and (share := _SHARE.fullmatch(unit)):
        return target, values * _PREFIX_KW[share[1]] / (hours if share[2] else 1)
    if target == "°C" and (scale := _TEMPERATURES.get(unit.removeprefix("°").removeprefix("deg"))):
        return target, (values - scale[0]) * scale[1]
    return (target, values) if unit == target.casefold() else None
