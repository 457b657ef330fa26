"""Keeping the database's password out of output, command lines and messages to other machines."""

from sqlalchemy import URL


def without_password(url: URL) -> URL:
    return url._replace(password=None).difference_update_query(["password"])


def password_variables(url: URL) -> dict[str, str]:
    """What PostgreSQL's own tools need in their environment."""
    password = url.password or url.query.get("password")
    return {"PGPASSWORD": str(password)} if password else {}
