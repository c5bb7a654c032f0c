import type { Store } from "./store.js";

const TABLE = "devices";

/**
 * Keeps a device in the browser, apart from those under other names. Transactions that write take turns, in all of a
 * site's tabs and workers.
 */
export function indexedDbStore(name: string): Store {
  return storeAmongOthers(name, () => false);
}

/**
 * The same store, which also shows a change all of the site's devices if `needsOthers` says so of the one stored.
 * @internal
 */
export function storeAmongOthers(name: string, needsOthers: (stored: unknown) => boolean): Store {
  let hasAskedToPersist = false;
  return {
    async update(change, durable) {
      // Not even an empty database is made until there is something to store.
      const database = (await opened(false)) ?? (change(undefined) === undefined ? undefined : await opened(true));
      if (!database) return;
      try {
        const transaction = database.transaction(TABLE, "readwrite", { durability: durable ? "strict" : "relaxed" });
        const ended = new Promise<boolean>((resolve) => {
          transaction.oncomplete = () => resolve(true);
          transaction.onabort = () => resolve(false);
        });
        const table = transaction.objectStore(TABLE);
        const stored = await resultOf(table.get(name));
        const changed = change(stored, needsOthers(stored) ? await resultOf(table.getAll()) : []);
        if (changed !== undefined) table.put(changed, name);
        if (!(await ended)) throw transaction.error;
        if (changed !== undefined && !hasAskedToPersist) {
          // A browser that evicts the device gives its user a new ε. It may refuse, or ask the user, so nothing waits.
          hasAskedToPersist = true;
          globalThis.navigator?.storage?.persist?.().catch(() => false);
        }
      } finally {
        database.close(); // an open connection would keep the page out of the back-forward cache
      }
    },
  };
}

/** Returns the database, or nothing if there is none and it may not be made. */
async function opened(mayMake: boolean): Promise<IDBDatabase | undefined> {
  const request = indexedDB.open("ldpstream", 1);
  let isMissing = false;
  request.onupgradeneeded = () => {
    isMissing = !mayMake;
    if (isMissing) request.transaction?.abort();
    else request.result.createObjectStore(TABLE);
  };
  try {
    return await resultOf(request);
  } catch (error) {
    if (!isMissing) throw error;
    return undefined;
  }
}

function resultOf<Result>(request: IDBRequest<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = (event) => {
      event.preventDefault(); // the error is handled here
      reject(request.error);
    };
  });
}
