// Is a crowd of JavaScript devices, each with its own file. For each line of crash counts, all record and sync once.

import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { fileStore } from "../../clients/js/dist/file-store.js";
import { Client } from "../../clients/js/dist/index.js";

const [url, sessions] = process.argv.slice(2);
const plan = JSON.parse(readFileSync("plan.json", "utf8"));
const AT_ONCE = 16;

for await (const line of createInterface({ input: process.stdin })) {
  const waiting = JSON.parse(line).entries();
  let sent = 0;
  const work = async () => {
    for (const [device, crashes] of waiting) {
      const client = new Client({ plan, url, store: fileStore(`devices/${device}.json`) });
      await client.record({ crashed: crashes / sessions, client: "javascript" }, Number(sessions));
      if ((await client.sync()) === "sent") sent += 1;
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, work));
  console.log(sent);
}
