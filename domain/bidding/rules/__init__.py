"""The NEM's own bidding rules, for `bid_rules = "nem"`."""
