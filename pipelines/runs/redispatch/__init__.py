"""The congestion run, and the runs that call for its bids and settle it."""
