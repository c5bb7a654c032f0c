import assert from "node:assert/strict";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { gunzipSync } from "node:zlib";
import { fileStore } from "../src/file-store.js";
import { live, STEPS_LIVED } from "./device-life.js";
import { memoryStore, type Study, VECTORS } from "./support.js";

const recorded = (name: string, format = 2) => readFileSync(`../../tests/releases/format-${format}/${name}`);
const RELEASED = [2, 3].flatMap((format) =>
  Object.entries<Record<string, string>>(JSON.parse(String(recorded("js-device-files.json", format)))).map(
    ([name, files]) => ({ format, name, files }),
  ),
);
const LIVES: Study[] = JSON.parse(String(gunzipSync(recorded("device-lives.json.gz"))));

for (const study of VECTORS.studies) {
  test(`the vectors of "${study.name}"`, async () => {
    for (const device of study.devices) await live(study, device, memoryStore());
  });
}

for (const { format, name, files } of RELEASED) {
  test(`device files of format ${format} go on with the vectors of "${name}"`, async (context) => {
    const folder = mkdtempSync(join(tmpdir(), "ldpstream-"));
    context.after(() => rmSync(folder, { recursive: true }));
    const study = VECTORS.studies.find((each) => each.name === name);
    for (const [user, content] of Object.entries(files)) {
      const device = study?.devices.find((each) => each.user === user);
      assert.ok(study && device, user);
      writeFileSync(join(folder, "device"), content);
      await live(study, device, fileStore(join(folder, "device")), STEPS_LIVED);
    }
  });
}

for (const study of LIVES) {
  test(`devices send what those of release 0.2.0 did under the bulletins of "${study.name}"`, async () => {
    for (const device of study.devices) await live(study, device, memoryStore());
  });
}

test("the plan file that release 0.2.0 compiled is followed", async () => {
  const [plan, study] = [JSON.parse(String(recorded("compiled-plan.json"))), LIVES.at(-1)];
  assert.ok(study?.devices[0]);
  await live({ ...study, plan }, study.devices[0], memoryStore());
});
