/**
 * Records half-lived device files, which vectors.test.ts takes on. Run it once for each release, after `npm test`:
 *
 *     node build/test/record.js TARGET.json
 */

import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileStore } from "../src/file-store.js";
import { live, STEPS_LIVED } from "./device-life.js";
import { VECTORS } from "./support.js";

const folder = mkdtempSync(join(tmpdir(), "ldpstream-"));
const recorded: Record<string, Record<string, string>> = {};
for (const study of VECTORS.studies) {
  const files: Record<string, string> = {};
  for (const device of study.devices) {
    const path = join(folder, `${study.name}-${device.user}`);
    await live(study, device, fileStore(path), 0, STEPS_LIVED);
    files[device.user] = readFileSync(path, "utf8");
  }
  recorded[study.name] = files;
}
rmSync(folder, { recursive: true });
writeFileSync(process.argv[2] ?? "js-device-files.json", `${JSON.stringify(recorded, null, 1)}\n`);
