import type { Store } from "./store.js";

const TABLE = "devices";

/** Keeps a device in the browser. Transactions that write take turns, in all of a site's tabs and workers. */
export function indexedDbStore(name: string): Store {
  return {
    async update(change, durable) {
      const database = await opened();
      try {
        await new Promise<void>((resolve, reject) => {
          const transaction = database.transaction(TABLE, "readwrite", { durability: durable ? "strict" : "relaxed" });
          transaction.oncomplete = () => resolve();
          transaction.onabort = () => reject(transaction.error);
          const table = transaction.objectStore(TABLE);
          const request = table.get(name);
          request.onsuccess = () => {
            try {
              const changed = change(request.result);
              if (changed !== undefined) table.put(changed, name);
            } catch (error) {
              reject(error);
              transaction.abort();
            }
          };
        });
      } finally {
        database.close(); // an open connection would keep the page out of the back-forward cache
      }
    },
  };
}

function opened(): Promise<IDBDatabase> {
  return new Promise((resolve, reject) => {
    const request = indexedDB.open("ldpstream", 1);
    request.onupgradeneeded = () => request.result.createObjectStore(TABLE);
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });
}
