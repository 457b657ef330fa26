"""What someone with full control of the test's own database can do, leaving every hash in it consistent."""

from hashlib import sha256
from itertools import groupby

from persistence.ledger.ledger import transaction
from persistence.ledger.rows import first_hash
from persistence.signing.checkpoints import rebuild_tree


def rewrite(ledger, change):
    """`change` takes the ledger's rows and returns those that it is to have."""
    rows, head = change(list(ledger.rows())), first_hash(ledger.name)
    with transaction(ledger.engine) as cursor:
        cursor.execute("SET LOCAL session_replication_role = replica")
        cursor.execute("DELETE FROM events WHERE ledger_id = %s AND position > %s", [ledger.id, len(rows)])
        for table in ("appends", "balances", "projection_cursors", "tree_groups"):
            cursor.execute(f"DELETE FROM {table} WHERE ledger_id = %s", [ledger.id])
        for row in rows:
            head = row.expected_hash(head, row.content_hash())
            if head != row.hash:
                update = "UPDATE events SET payload = %s, hash = %s WHERE ledger_id = %s AND position = %s"
                cursor.execute(update, [row.payload, head, ledger.id, row.position])
        for run, group in groupby(rows, key=lambda row: row.run):
            own = list(group)
            content = sha256(b"".join(row.content_hash() for row in own)).digest()
            values = [ledger.id, run, content, own[0].position, own[-1].position]
            cursor.execute("INSERT INTO appends VALUES (%s, %s, %s, %s, %s)", values)
        cursor.execute(
            "UPDATE ledgers SET head_position = %s, head_hash = %s WHERE id = %s",
            [len(rows), head, ledger.id],
        )
    rebuild_tree(ledger)


def without_last_run(rows):
    return [row for row in rows if row.run != rows[-1].run]


def with_more_wear(rows):
    """Changes north's last meter record."""
    last = [row for row in rows if (row.envelope.type, row.envelope.party) == ("FleetMetered", "north")][-1]
    changed = last._replace(payload=last.payload.replace('"wear_cost":', '"wear_cost":1'))
    return [changed if row is last else row for row in rows]
