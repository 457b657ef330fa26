"""The NEM's clock, which is UTC+10 all year and in every region."""

from datetime import timedelta, timezone

MARKET_TIME = timezone(timedelta(hours=10), "NEM market time")
# The same clock by the name that a portfolio records. The sign in such names is reversed by convention.
MARKET_TIME_NAME = "Etc/GMT-10"
