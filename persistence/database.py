"""Finding the database, and bringing its schema up to date."""

import os
from importlib.resources import files
from pathlib import Path

from sqlalchemy import URL, Engine, create_engine, make_url, text
from sqlalchemy.exc import ArgumentError

from domain.errors import InputError

_UPGRADE_LOCK = 0x666C6578


def database_url() -> URL:
    """FLEXLEDGER_DATABASE_URL, or the embedded server's, which is started if need be."""
    external = os.environ.get("FLEXLEDGER_DATABASE_URL")
    if not external:
        from persistence.embedded import EmbeddedServer

        return EmbeddedServer().start()
    try:
        url = make_url(external)
    except (ArgumentError, ValueError):
        # The text may hold a password, so it is not repeated.
        raise InputError("FLEXLEDGER_DATABASE_URL is not like postgresql://user@host/database") from None
    if url.get_backend_name() not in ("postgresql", "postgres"):
        raise InputError("FLEXLEDGER_DATABASE_URL must name a PostgreSQL database")
    return url.set(drivername="postgresql")


def connect(url: URL) -> Engine:
    return create_engine(
        url.set(drivername="postgresql+psycopg"),
        connect_args={"options": "-c timezone=UTC", "client_encoding": "utf8", "connect_timeout": 10},
        pool_pre_ping=True,
    )


def open_database(url: URL | None = None) -> Engine:
    """An empty database gets its schema. One made by an earlier release waits for `db upgrade`."""
    engine = connect(url or database_url())
    revision = stored_revision(engine)
    if revision is None:
        upgrade(engine)
    elif revision > newest_revision():
        raise InputError(f"the database has schema {revision}, from a later release of flexledger than this")
    elif revision < newest_revision():
        raise InputError(f"the database has schema {revision}; back it up, then run `flexledger db upgrade`")
    return engine


def stored_revision(engine: Engine) -> str | None:
    with engine.connect() as connection:
        if connection.scalar(text("SELECT to_regclass('flexledger_version')")) is None:
            return None
        return connection.scalar(text("SELECT version_num FROM flexledger_version"))


def newest_revision() -> str:
    """From the file names, because importing Alembic would slow every command."""
    return max(path.name[:4] for path in (_revisions() / "versions").glob("[0-9]*.py"))


def upgrade(engine: Engine, revision: str = "head") -> None:
    """All or nothing, and one process at a time."""
    from alembic import command
    from alembic.config import Config

    config = Config()
    config.set_main_option("script_location", str(_revisions()).replace("%", "%%"))
    with engine.begin() as connection:
        connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": _UPGRADE_LOCK})
        config.attributes["connection"] = connection
        command.upgrade(config, revision)


def _revisions() -> Path:
    return Path(str(files("migrations")))
