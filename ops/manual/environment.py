"""What each environment variable means. A test compares these names with those that the code reads."""

VARIABLES = {
    "FLEXLEDGER_HOME": "The folder of the embedded database server, the signing keys, checkpoints and logs. "
    "By default it is `~/.flexledger`.",
    "FLEXLEDGER_DATABASE_URL": "An external PostgreSQL database to use in place of the embedded server, as "
    "`postgresql://user:password@host/database`. It may carry libpq's options, such as `?sslmode=verify-full`.",
    "FLEXLEDGER_CHECKPOINTS": "The folder of signed checkpoints and key handovers, by default `checkpoints` in "
    "`FLEXLEDGER_HOME`. Nothing in it is secret. Each database needs a folder of its own.",
    "FLEXLEDGER_ARCHIVE": "The folder, or the address such as `s3://bucket/prefix`, that old arrays and source files "
    "are [moved to](retention.md). Without it they stay in the database.",
    "FLEXLEDGER_ARCHIVE_AFTER_DAYS": "The age at which they are moved, by default 90 days.",
    "FLEXLEDGER_STRATEGIES": "A Python file that supplies strategies of your own. It is run when a command, "
    "`replay` and `up` included, has to bid with a strategy that is not built in.",
    "FLEXLEDGER_ENTSOE_TOKEN": "Your ENTSO-E account's token, which downloads from that service need. It is "
    "masked in logs, messages and replies.",
    "FLEXLEDGER_UFTP_SIGNING_KEY": "The private key, in Base64, that signs [UFTP messages](uftp.md#setting-up).",
    "FLEXLEDGER_UFTP_CLIENT_SECRET": "The OAuth2 secret that goes with `uftp_client_id`.",
    "FLEXLEDGER_DNS_SERVER": "The name server that is asked for a DSO's key and endpoint, as an IP address with or "
    "without `:PORT`. Without it the system's own is asked.",
    "FLEXLEDGER_GATEWAY_TOKEN": "The bearer token that the `http` gateway sends. With it, `gateway_url` must be "
    "https, except on loopback.",
    "FLEXLEDGER_AEMO_USER": "The user name with which the `aemo` gateway logs in to AEMO's bidding API.",
    "FLEXLEDGER_AEMO_PASSWORD": "That user's password. It is never recorded or logged.",
    "FLEXLEDGER_AEMO_CERTIFICATE": "The PEM file of the client certificate that the `aemo` gateway presents.",
    "FLEXLEDGER_AEMO_KEY": "The PEM file of that certificate's unencrypted key, unless the certificate's file "
    "holds it.",
    "FLEXLEDGER_AEMO_AUTHORITY": "A PEM file of certificate authorities that the `aemo` gateway trusts beside "
    "the system's, such as AEMO's own.",
    "FLEXLEDGER_SCHEDULER": "The address of a Dask scheduler, such as `tcp://127.0.0.1:8786`, whose workers then "
    "share feeders and backtests. It needs `flexledger[dask]`. Without it all work stays on this machine.",
    "FLEXLEDGER_BENCH_DATA": "A folder of real market and network files for `flexledger bench`. Without it "
    "the benchmarks use generated data, and say so.",
    "FLEXLEDGER_PORTFOLIOS": "The portfolio files that Dagster serves, one a line. `flexledger up` sets it.",
    "FLEXLEDGER_DAGSTER_URL": "The database address of Dagster's own storage. `flexledger up` sets it.",
}
