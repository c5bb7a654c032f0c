"""docs/wire-vectors.json, checked against the product and against a client written from docs/wire.md alone."""

import hashlib
import hmac
import json
import unicodedata
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from support.vectors import vectors

STORED = json.loads((Path(__file__).parents[2] / "docs/wire-vectors.json").read_text(encoding="utf-8"))
N, M64 = 2**53, 2**64 - 1


def test_the_product_gives_the_stored_vectors():
    assert json.loads(json.dumps(vectors())) == STORED


def draw(key, fingerprint, user, purpose, epoch):
    aes = algorithms.AES(hmac.digest(key, f"ldpstream/1/{fingerprint}/{purpose}/{epoch}".encode(), "sha256"))
    block = Cipher(aes, modes.ECB()).encryptor().update(hashlib.sha256(user.encode()).digest()[:16])
    return int.from_bytes(block[:8], "little") >> 11


def mix(x):
    x = (x + 0x9E3779B97F4A7C15) & M64
    x = ((x ^ x >> 30) * 0xBF58476D1CE4E5B9) & M64
    x = ((x ^ x >> 27) * 0x94D049BB133111EB) & M64
    return x ^ x >> 31


def level(response, mean, u):
    k, q = response["levels"], response["floor_ticks"]
    return sum(u < (k - j) * q + int(min(1, max(0, mean * (k - 1) - (j - 1))) * (N - k * q)) for j in range(1, k))


def item_report(estimate, dictionary, shares, lot):
    spelled = {unicodedata.normalize("NFC", item.strip()): share for item, share in shares.items()}
    entries = sorted(
        (
            (dictionary.index(item) + 1 if item in dictionary else 0)
            if dictionary
            else int.from_bytes(hashlib.sha256(item.encode()).digest()[:6], "little"),
            share,
            item.encode(),
        )
        for item, share in spelled.items()
    )
    if "projection" in estimate:
        seed, row = estimate["projection"]["seed"], lot("row") % estimate["projection"]["width"]
        hashed = sum(share * (-1 if mix((mix(key ^ seed) + row) & M64) >> 63 else 1) for key, share, _ in entries)
        return 2 * row + level(estimate["response"], (1 + hashed) / 2, lot("estimate"))

    ticks = [max(1, int(share * 2**32)) for _, share, _ in entries]
    key, _, spelling = next(entry for n, entry in enumerate(entries) if lot("item") % sum(ticks) < sum(ticks[: n + 1]))
    k, q, longest = estimate["response"]["levels"], estimate["response"]["floor_ticks"], estimate["longest"]
    bits, cells = k.bit_length() - 1, k ** estimate["digits"]
    part = drawn if (drawn := lot("slice") % (longest + longest // 3 + 1) + 1) <= longest else 0
    state = key % cells
    for byte in spelling.ljust(part, b"\xff")[:part]:
        state = mix((mix(state) + byte) & M64)
    rows = (cells - 1) // (k - 1)
    row = lot("row") % rows
    digit = max(d for d in range(estimate["digits"]) if (k**d - 1) // (k - 1) <= row)
    symbols = [(k**digit + row - (k**digit - 1) // (k - 1)) // k**d % k for d in range(estimate["digits"])]
    outcome = 0
    for bit in range(bits):
        outcome |= (sum(symbol * k**d for d, symbol in enumerate(symbols)) & state % cells).bit_count() % 2 << bit
        symbols = [2 * s % k ^ [1, 3, 3, 3, 5, 3, 3, 27][bits - 1] * (2 * s >= k) for s in symbols]
    return (part * rows + row) * k + (lot("estimate") // q if lot("estimate") < k * q else outcome)


@pytest.mark.parametrize("study", STORED["studies"], ids=lambda study: study["terms"]["name"])
def test_a_client_written_from_the_manual_gives_them_too(study):
    fingerprint, plan, key = study["fingerprint"], study["plan"], bytes.fromhex(STORED["key"])
    assert (
        hashlib.sha256(json.dumps(plan, sort_keys=True, separators=(",", ":")).encode()).hexdigest()[:16]
        == study["plan_hash"]
    )
    for case in study["cases"]:
        user, roles = case["user"], plan["roles"]

        def lot(purpose, user=user, epoch=case["epoch"]):
            return draw(key, fingerprint, user, purpose, epoch)

        assert (hashlib.sha256(user.encode()).hexdigest()[:32], lot("vote")) == (case["digest"], case["vote_draw"])
        if "cohorts" in roles:
            slot = draw(bytes(32), fingerprint, user, "role", 0) % 1000
            role = (slot >= roles["voter_slots"]) + (slot >= roles["voter_slots"] + roles["estimator_slots"])
            turn = draw(bytes(32), fingerprint, user, "cohort", 0) % roles["panels" if role == 2 else "cohorts"] + 1
            assert (["voter", "estimator", "panel"][role], turn) == (case["role"], case["turn"])
        assert [int(lot("vote") < plan["vote"][ticks]) for ticks in ("no_ticks", "yes_ticks")] == case[
            "vote_if_no_and_if_yes"
        ]
        if "mean" in case:
            value = level(plan["estimate"], case["mean"], lot("estimate"))
        else:
            value = item_report(plan["estimate"], study["dictionary"], case["shares"], lot)
        report = {"fingerprint": fingerprint, "user": user, "epoch": case["epoch"], "kind": "estimate", "value": value}
        assert json.loads(case["body"]) == report
