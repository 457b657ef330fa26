"""The smallest congested grid, and bids that relieve it."""

from ops.examples.redispatch import case_text

BIDS = "bid,participant,bus,change_mw,price_per_mwh\ndown,north,1,-100,5\nup,south,2,100,40\n"
# Any home at bus 2 undercuts them.
DEAR_BIDS = BIDS.replace(",40", ",4000")


def two_buses(reactance_pu=0.1):
    """Bus 1 sends 130 MW to bus 2, over a line that is rated 100."""
    return case_text({1: 0, 2: 130}, {1: 130}, [(1, 2, reactance_pu, 100)])
