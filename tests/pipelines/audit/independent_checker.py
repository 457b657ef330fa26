"""A checker of audit files, written from docs/reference/audit-format.md alone. It imports nothing of flexledger."""

import csv
import io
import json
import re
import struct
import zipfile
from datetime import UTC, datetime, timedelta
from decimal import ROUND_HALF_EVEN, Decimal
from hashlib import sha256

import zstandard
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import load_pem_public_key


class Refused(Exception):
    """Holds the name of the check that failed."""


def require(holds, check):
    if not holds:
        raise Refused(check)


def digest(content):
    return sha256(content).digest()


def join(*fields):
    require(not any("\0" in str(field) for field in fields), "chain")
    return "\0".join(map(str, fields)).encode()


def microseconds(text):
    return (datetime.fromisoformat(text) - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)


def is_signed(key, signature, *fields):
    try:
        Ed25519PublicKey.from_public_bytes(bytes.fromhex(key)).verify(bytes.fromhex(signature), join(*fields))
    except (InvalidSignature, ValueError):
        return False
    return True


def tag_and_seal(line):
    if "seal" in line:
        return bytes.fromhex(line["tag"]), bytes.fromhex(line["seal"])
    payload = digest(line["payload"].encode()) if "payload" in line else bytes.fromhex(line["payload_hash"])
    names = (line[name] for name in ("portfolio", "party", "step", "type", "topic", "schema_version"))
    times = (microseconds(line[name]) for name in ("interval_start", "interval_end", "known_at"))
    content = digest(join(*names, *times, "") + payload)
    place = join(line["position"], line["run"], microseconds(line["recorded_at"]), "")
    return digest(join(line["portfolio"], line["party"])), digest(
        place + bytes.fromhex(line["salt"]) + content
    )


def check(content, public_pem, held=()):
    """Returns the lines that are shown in full. Of `held` checkpoints, it uses only the summaries."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    manifest = json.loads(archive.read("manifest.json"))
    require(manifest["format"] == "flexledger audit 2", "format")
    require(len(set(archive.namelist())) == len(archive.namelist()), "format")
    check_signatures(content, manifest, load_pem_public_key(public_pem).public_bytes_raw().hex())
    lines = [json.loads(line) for line in archive.read("chain.jsonl").splitlines()]
    proof = json.loads(archive.read("proof.json"))
    hashes = check_chain(lines, proof, manifest)
    check_root(hashes, proof, manifest["checkpoint"])

    start, end = microseconds(manifest["period_start"]), microseconds(manifest["period_end"])
    shown = [line for line in lines if "seal" not in line]
    of_period = [
        line
        for line in shown
        if microseconds(line["interval_start"]) < end and start < microseconds(line["interval_end"])
    ]
    require(all("payload" in line for line in of_period), "period")
    ending = [line["position"] for line in of_period if line["interval_end"] < "2200"]
    check_completeness(hashes, proof, manifest, (start, end), ending, held)
    full = [line for line in shown if "payload" in line]
    read = check_runs(archive, of_period, [line for line in shown if "payload" not in line], hashes)
    for line in full:
        if line["position"] in read or line["interval_end"] < "2200":
            for name in re.findall(r'\{"array":"(\w{64})"\}', line["payload"]):
                read_array(archive, name)
    check_books(archive, [line for line in of_period if microseconds(line["interval_start"]) >= start])
    return full


def check_signatures(content, manifest, key):
    trusted, signed = {key}, manifest["checkpoint"]
    for handover in manifest["handovers"]:
        fields = ("flexledger handover 1", handover["successor"], handover["signed_at"])
        if handover["key"] in trusted and is_signed(handover["key"], handover["signature"], *fields):
            trusted.add(handover["successor"])
    require(signed["key"] in trusted, "key")
    fields = (signed[name] for name in ("ledger", "position", "hash", "signed_at"))
    require(is_signed(signed["key"], signed["signature"], "flexledger checkpoint 1", *fields), "signatures")
    fields = [signed[name] for name in ("ledger", "position", "hash", "signed_at", "root")]
    for position in sorted(signed.get("summaries", {}), key=int):
        fields += [position, signed["summaries"][position]]
    require(is_signed(signed["key"], signed["root_signature"], "flexledger tree 1", *fields), "signatures")
    whole = digest(content[:-128]).hex()
    require(is_signed(signed["key"], content[-128:].decode(), "flexledger audit 1", whole), "signatures")


def own_tags(manifest):
    return {digest(join(manifest["portfolio"], party)) for party in (manifest["aggregator"], "@public")}


def check_chain(lines, proof, manifest):
    """Returns the hash of each event that has a line, by position."""
    hashes, remaining = {}, iter(lines)
    require(len(lines) == sum(each["last"] - each["first"] + 1 for each in proof["stretches"]), "chain")
    for stretch in proof["stretches"]:
        running = bytes.fromhex(stretch["previous"])
        for position in range(stretch["first"], stretch["last"] + 1):
            tag, seal = tag_and_seal(line := next(remaining))
            require(line.get("position", position) == position and len(tag) == len(seal) == 32, "chain")
            require(("seal" in line) == (tag not in own_tags(manifest)), "parties")
            running = hashes[position] = digest(running + tag + seal)
    return hashes


def check_root(listed, proof, signed):
    hashes = {leaf["position"]: bytes.fromhex(leaf["hash"]) for leaf in proof["leaves"]} | listed
    nodes = iter(proof["nodes"])

    def tree_hash(first, last):
        if not any(position in hashes for position in range(first, last + 1)):
            return bytes.fromhex(next(nodes, ""))
        if first < last:
            split = first + max(2**power for power in range(63) if 2**power <= last - first)
            return digest(b"\1" + tree_hash(first, split - 1) + tree_hash(split, last))
        if first % 64:
            return digest(b"\0" + hashes[first])
        if summary := proof["summaries"].get(str(first)):
            return digest(b"\0" + hashes[first] + digest(summary.encode()))
        return digest(b"\0" + hashes[first] + bytes.fromhex(proof["summary_hashes"][str(first)]))

    require(tree_hash(1, signed["position"]).hex() == signed["root"], "chain")
    require(hashes.get(signed["position"], b"").hex() == signed["hash"], "chain")


def check_completeness(listed, proof, manifest, period_us, ending, held):
    def has_no_span(text):
        spans = [span for tag in own_tags(manifest) for span in json.loads(text).get(tag.hex(), [])]
        return not any(first * 10**6 < period_us[1] and period_us[0] < last * 10**6 for first, last in spans)

    def check_open_ended(text):
        pairs = [pair for tag in own_tags(manifest) for pair in json.loads(text).get(f"{tag.hex()}+", [])]
        require(all(at in listed for start, at in pairs if start * 10**6 < period_us[1]), "completeness")

    earlier = [(int(at), text) for checkpoint in held for at, text in checkpoint.get("summaries", {}).items()]
    for _, text in earlier:
        check_open_ended(text)
    shown = {leaf["position"] for leaf in proof["leaves"]} | set(listed)
    position = manifest["checkpoint"]["position"]
    while position:
        summary = proof["summaries"].get(str(position)) if position % 64 == 0 and position in shown else None
        if summary and has_no_span(summary):
            below = position - max(2**power for power in range(63) if position % 2**power == 0)
            require(not any(below < each <= position for each in ending), "completeness")
            require(all(has_no_span(text) for at, text in earlier if below < at < position), "completeness")
            check_open_ended(summary)
            position = below
        else:
            require(position in listed, "completeness")
            position -= 1


def read_array(archive, name):
    require(f"arrays/{name}.npy.zst" in archive.NameToInfo, "arrays")
    npy = zstandard.decompress(archive.read(f"arrays/{name}.npy.zst"))
    require(digest(npy).hex() == name, "arrays")
    return npy


def check_runs(archive, of_period, envelopes, listed):
    """Returns the positions that the runs read."""
    read = set()
    for line in of_period:
        if line["type"] == "RunCompleted":
            pairs = json.loads(line["payload"])["inputs"]
            if isinstance(pairs, dict):
                npy = read_array(archive, pairs["array"])
                pairs = struct.iter_unpack("<qq", npy[10 + int.from_bytes(npy[8:10], "little") :])
            read.update(position for first, last in pairs for position in range(first, last + 1))
            require(all(other["run"] != line["run"] for other in envelopes), "runs")
    require(read <= listed.keys() - {other["position"] for other in envelopes}, "runs")
    return read


def check_books(archive, lines):
    entries, totals = [], {}
    for line in lines:
        for entry in json.loads(line["payload"])["entries"] if line["type"] == "EntriesPosted" else ():
            postings = {account: Decimal(amount) for account, amount in entry["postings"].items()}
            require(sum(postings.values()) == 0, "books")
            amount = postings.get("cash", 0) + postings.get("battery_value", 0)
            entries.append((line["position"], entry["market"], amount))
            key = json.loads(line["payload"])["book"], entry["market"]
            totals[key] = totals.get(key, Decimal(0)) + amount

    def table(name):
        return list(csv.DictReader(io.StringIO(archive.read(f"tables/{name}.csv").decode())))

    require(
        [(int(r["event"]), r["market"], Decimal(r["amount"])) for r in table("entries")] == entries, "books"
    )
    cents = sorted((*key, total.quantize(Decimal("0.01"), ROUND_HALF_EVEN)) for key, total in totals.items())
    require(
        sorted((row["book"], row["market"], Decimal(row["amount"])) for row in table("statement")) == cents,
        "books",
    )
