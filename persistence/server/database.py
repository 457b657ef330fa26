"""Finding the database, keeping its password out of sight, and bringing its schema up to date."""

import os
import time
from math import inf
from pathlib import Path
from typing import Any

import psycopg
import sqlalchemy.exc
from sqlalchemy import URL, Engine, create_engine, event, make_url, text
from sqlalchemy.exc import ArgumentError, DBAPIError, InvalidatePoolError

from domain.core.errors import InputError
from persistence.server.patience import PatientConnection

_UPGRADE_LOCK = 0x666C6578
# These notice, within about a minute, a server whose machine has gone from the network.
_DEFAULTS = {
    "connect_timeout": "10",
    "keepalives_idle": "30",
    "keepalives_interval": "10",
    "keepalives_count": "3",
}
_TRUSTED_FOR_S = 0.02  # no server restarts as fast
# How long unattended operation waits for any one answer.
LIVE_PATIENCE_S = 20


def database_url() -> URL:
    """FLEXLEDGER_DATABASE_URL, or the embedded server's, which is started if need be."""
    external = os.environ.get("FLEXLEDGER_DATABASE_URL")
    if not external:
        from persistence.server.embedded import EmbeddedServer

        return EmbeddedServer().start()
    try:
        url = make_url(external)
    except (ArgumentError, ValueError):
        # The text may hold a password, so it is not repeated.
        raise InputError("FLEXLEDGER_DATABASE_URL is not like postgresql://user@host/database") from None
    if url.get_backend_name() not in ("postgresql", "postgres"):
        raise InputError("FLEXLEDGER_DATABASE_URL must name a PostgreSQL database")
    return url.set(drivername="postgresql")


def connect(url: URL, patience_s: float | None = None) -> Engine:
    """An engine whose sessions are in UTC. Unlike `open_database`, it does not look at the schema.

    With `patience_s`, a server that is silent for that long counts as an outage. What the URL sets is kept.
    """
    defaults = _DEFAULTS | ({"connect_timeout": str(round(min(patience_s, 10)))} if patience_s else {})
    engine = create_engine(
        url.set(drivername="postgresql+psycopg"),
        connect_args={key: value for key, value in defaults.items() if key not in url.query}
        | {"client_encoding": "utf8"},
    )

    @event.listens_for(engine, "do_connect")
    def open_session(dialect: Any, record: Any, arguments: Any, options: Any) -> psycopg.Connection[Any]:
        session = (PatientConnection if patience_s else psycopg.Connection).connect(*arguments, **options)
        if isinstance(session, PatientConnection) and patience_s:
            session.patience_s = patience_s
        # Not as a start-up option, which would replace the user's and which poolers refuse.
        if session.info.parameter_status("TimeZone") != "UTC":
            session.execute("SET TIME ZONE 'UTC'")
            session.commit()
        return session

    @event.listens_for(engine, "checkin")
    def note_use(session: Any, record: Any) -> None:
        record.info["used_at_s"] = time.monotonic()

    @event.listens_for(engine, "checkout")
    def ping_if_idle(session: Any, record: Any, proxy: Any) -> None:
        """The server may have restarted meanwhile. A ping before each of a run's queries would double their cost."""
        if time.monotonic() - record.info.get("used_at_s", inf) > _TRUSTED_FOR_S:
            try:
                engine.dialect.do_ping(session)
            except psycopg.OperationalError as error:
                raise InvalidatePoolError(str(error)) from error

    return engine


def open_database(url: URL | None = None, patience_s: float | None = None) -> Engine:
    """An engine on a database whose schema is this release's.

    An empty database gets its schema. One made by an earlier release waits for `db upgrade`.
    """
    engine = connect(url or database_url(), patience_s)
    try:
        _require_schema(engine)
    except BaseException:
        engine.dispose()
        raise
    return engine


def _require_schema(engine: Engine) -> None:
    revision = stored_revision(engine)
    if revision is None:
        upgrade(engine)
    elif revision > newest_revision():
        raise InputError(f"the database has schema {revision}, from a later release of flexledger than this")
    elif revision < newest_revision():
        raise InputError(f"the database has schema {revision}; back it up, then run `flexledger db upgrade`")


# What is raised when the server cannot be reached, or has no connection to spare.
OUTAGES = (psycopg.OperationalError, sqlalchemy.exc.OperationalError, sqlalchemy.exc.TimeoutError)


def database_trouble(error: BaseException) -> psycopg.Error | None:
    """The driver's error, if this one means that the server is out of reach or refuses our role."""
    cause = error.orig if isinstance(error, DBAPIError) else error
    return (
        cause if isinstance(cause, psycopg.OperationalError | psycopg.errors.InsufficientPrivilege) else None
    )


def require_answer(url: URL, seconds: float) -> None:
    """Raise one of `OUTAGES` unless a new connection gets an answer. It waits for no pool."""
    engine = connect(url, seconds)
    try:
        stored_revision(engine)
    finally:
        engine.dispose()


def stored_revision(engine: Engine) -> str | None:
    """The revision that the database's schema is at; None if it has none."""
    with engine.connect() as connection:
        if connection.scalar(text("SELECT to_regclass('flexledger_version')")) is None:
            return None
        return connection.scalar(text("SELECT version_num FROM flexledger_version"))


def newest_revision() -> str:
    """This release's schema revision, from the file names, because importing Alembic would slow every command."""
    return max(path.name[:4] for path in (_revisions() / "versions").glob("[0-9]*.py"))


def upgrade(engine: Engine, revision: str = "head") -> None:
    """Migrate the schema to a revision: all or nothing, and one process at a time."""
    from alembic import command
    from alembic.config import Config

    config = Config()
    config.set_main_option("script_location", str(_revisions()).replace("%", "%%"))
    with engine.begin() as connection:
        connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": _UPGRADE_LOCK})
        config.attributes["connection"] = connection
        command.upgrade(config, revision)


def ensure_schema(engine: Engine, name: str) -> None:
    """Create a schema for another tool's tables. `name` is our own constant, never a user's text."""
    with engine.begin() as connection:
        # Asking first spares a role that was given the schema from needing the right to create one.
        if connection.scalar(text("SELECT to_regnamespace(:name)"), {"name": name}) is None:
            connection.execute(text(f"CREATE SCHEMA {name}"))


def stored_bytes(engine: Engine) -> int:
    """The database's size on disk."""
    with engine.connect() as connection:
        return int(connection.scalar(text("SELECT pg_database_size(current_database())")))


def flush_to_disk(engine: Engine) -> None:
    """Write out what is waiting in the server's buffers, so that it does not disturb a timing."""
    with engine.connect() as connection:
        connection.execute(text("CHECKPOINT"))


def without_password(url: URL) -> URL:
    """The address in a form that is safe to show or to pass on."""
    return url._replace(password=None).difference_update_query(["password"])


def password_variables(url: URL) -> dict[str, str]:
    """What PostgreSQL's own tools need in their environment."""
    password = url.password or url.query.get("password")
    return {"PGPASSWORD": str(password)} if password else {}


def _revisions() -> Path:
    # By its place and not its name, which a package in the user's working folder may have too.
    return Path(__file__).parents[2] / "migrations"
