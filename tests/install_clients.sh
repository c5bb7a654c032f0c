#!/usr/bin/env bash
# Installs each client as an application would, outside the checkout, and has it record and sync.
# Usage: tests/install_clients.sh [PYTHON]
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git -C "$checkout" ls-files -z --cached --others --exclude-standard | tar -C "$checkout" --null -T - -cf - |
  tar --one-top-level=source -xf -

"${1:-python3}" -m venv venv
venv/bin/pip --quiet --disable-pip-version-check install ./source/clients/python
(cd source/clients/js && npm ci --silent && npm pack --silent --pack-destination "$work")
cp source/docs/device-vectors.json source/tests/support/device_life.py .
rm -rf source

venv/bin/python - << 'END'
import importlib.util, json
from device_life import live
from ldpstream_client import Client

assert not any(map(importlib.util.find_spec, ["ldpstream", "apache_beam", "pyarrow", "scipy"]))
with open("device-vectors.json", encoding="utf-8") as file:
    for study in json.load(file)["studies"]:
        for device in study["devices"]:
            assert live(Client, study, device["user"], device["clock_error"])["sent"] == device["sent"]
print("ldpstream_client passes the vectors")
END

echo '{}' > package.json
npm install --silent --no-audit ./ldpstream-*.tgz
node --input-type=module - << 'END'
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { Client } from "ldpstream";
import { fileStore } from "ldpstream/node";

const [{ plan, steps }] = JSON.parse(readFileSync("device-vectors.json", "utf8")).studies;
let step = steps[0];
globalThis.fetch = async (_, { body }) => Response.json(body ? { accepted: 1, refused: [] } : step.bulletin);
const client = new Client({ plan, url: "http://127.0.0.1:1", store: fileStore("device.json"), clock: () => step.time });
await client.record(true);
step = steps[1];
assert.deepEqual([await client.sync(), await client.sync()], ["sent", "idle"]);
console.log("The packed JavaScript client records and syncs");
END
