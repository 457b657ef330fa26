"""The HTTP API, on the live ledger."""
