export { Client, type ClientOptions, type Outcome } from "./client.js";
export type { Fields, Scalar } from "./events.js";
export { indexedDbStore } from "./indexeddb-store.js";
export type { Store } from "./store.js";
