import { createHash } from "node:crypto";
import fs from "node:fs";
import { dirname } from "node:path";
import { setImmediate, setTimeout as sleep } from "node:timers/promises";
import { Damaged, type Store } from "./store.js";

/** A lock is held for a few milliseconds. One this old was left by a process that died. */
const STALE_MILLISECONDS = 30_000;
const PAUSE_MILLISECONDS = 5;

/** Keeps a device in a file, which processes may share. Keep it out of backups: an old copy would spend ε again. */
export function fileStore(path: string): Store {
  const lock = `${path}.lock`;
  const draftOf = (hold?: string) => `${path}.${hold}.tmp`;
  return {
    async update(change) {
      await setImmediate(); // or a long queue of events would hold up a sync, by a time that tells their number
      if (!fs.existsSync(dirname(path)) && change(undefined) === undefined) return;
      fs.mkdirSync(dirname(path), { recursive: true });
      const held = await locked(lock, draftOf);
      try {
        const changed = change(read(path));
        if (changed !== undefined) {
          const draft = draftOf(held);
          const record = JSON.stringify(changed);
          synced(draft, "w", `${checksum(record)}\n${record}`);
          if (holder(lock)?.name !== held) {
            fs.rmSync(draft, { force: true });
            throw new Error(`Another process took ${lock}.`);
          }
          fs.renameSync(draft, path);
          if (process.platform !== "win32") synced(dirname(path), "r");
        }
      } finally {
        if (holder(lock)?.name === held) fs.rmdirSync(lock);
      }
    },
  };
}

function read(path: string): unknown {
  if (!fs.statSync(path, { throwIfNoEntry: false })) {
    return undefined;
  }
  const [sum, record = ""] = fs.readFileSync(path, "utf8").split("\n");
  if (sum !== checksum(record)) {
    throw new Damaged(`The checksum of ${path} is wrong.`);
  }
  return JSON.parse(record);
}

function checksum(record: string): string {
  return createHash("sha256").update(record).digest("hex");
}

function synced(path: string, mode: "r" | "w", content?: string): void {
  const handle = fs.openSync(path, mode, 0o600);
  try {
    if (content) fs.writeFileSync(handle, content);
    fs.fsyncSync(handle);
  } finally {
    fs.closeSync(handle);
  }
}

/** Returns the name of this hold on the lock. */
async function locked(lock: string, draftOf: (hold: string) => string): Promise<string | undefined> {
  const deadline = performance.now() + 2 * STALE_MILLISECONDS;
  while (!isMade(lock)) {
    const other = holder(lock);
    // Only the process that makes the marker may remove that hold, so none can remove a later one.
    if (other?.isStale && isMade(`${lock}.${other.name}`)) {
      if (holder(lock)?.name === other.name) fs.rmdirSync(lock);
      fs.rmSync(draftOf(other.name), { force: true }); // its values would outlast `setEnabled(false)`
      fs.rmdirSync(`${lock}.${other.name}`);
    } else if (performance.now() > deadline) {
      throw new Error(`${lock} is still there. Remove it if no process is using it.`);
    }
    await sleep(PAUSE_MILLISECONDS);
  }
  return holder(lock)?.name;
}

function holder(lock: string): { name: string; isStale: boolean } | undefined {
  const found = fs.statSync(lock, { throwIfNoEntry: false });
  return (
    found && {
      name: `${found.ino}-${found.mtimeMs}`,
      isStale: Math.abs(Date.now() - found.mtimeMs) > STALE_MILLISECONDS,
    }
  );
}

function isMade(folder: string): boolean {
  try {
    fs.mkdirSync(folder);
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "EEXIST") throw error;
    return false;
  }
}
