import { parseBulletin } from "./bulletin.js";
import { Connection, type Fault } from "./connection.js";
import { addEvent, DEVICE_FORMAT, type Device, follow, newDevice, type Report } from "./device.js";
import { eventReader, type Fields, type Scalar, segmentsOf } from "./events.js";
import { indexedDbStore } from "./indexeddb-store.js";
import { type CompiledPlan, checkedPlan } from "./plan.js";
import { type Draw, secureDraw } from "./randomizers.js";
import { Damaged, type Store } from "./store.js";
import { ONE, sumOf } from "./sums.js";

export type Outcome = "sent" | "idle" | "refused" | "damaged" | Fault;

export interface ClientOptions {
  /** The parsed contents of the file that `ldpstream compile` wrote. Ship it; never fetch it from the collector. */
  plan: unknown;
  /** The collector. */
  url: string;
  /** In a browser the default is IndexedDB. In Node, give `fileStore(path)` from "ldpstream/node". */
  store?: Store;
  /** The collector's bearer token, or this device's own, if it asks for one. */
  token?: string;
  /** The id that reports carry. The default is random. It is fixed when the device is first stored. */
  user?: string;
  /** Gives the time in Unix seconds. */
  clock?: () => number;
  /** Is told once of each fault. The default is `console.error`. */
  log?: (message: string) => void;
}

const MOST_WEIGHT = 1e9;
/** An answer takes a whole multiple of this. It is several times what the values can add to the work. */
const ANSWER_MILLISECONDS = { mean: 25, items: 150 };

class AnotherStudy extends Error {}

/**
 * Keeps an application's events on the device, and sends only randomized messages about them. It keeps its own
 * accounts against the plan that the application ships, so no collector can make it exceed ε.
 */
export class Client {
  readonly #plan: CompiledPlan;
  readonly #readers: ReturnType<typeof eventReader>[];
  readonly #connection: Connection;
  readonly #store: Store;
  readonly #user: string | undefined;
  readonly #clock: () => number;
  readonly #log: (message: string) => void;
  #recorded: Promise<unknown> = Promise.resolve();

  constructor({ plan, url, store, token, user, clock = () => Date.now() / 1000, log = console.error }: ClientOptions) {
    this.#plan = checkedPlan(plan);
    if (!globalThis.crypto?.subtle) {
      throw new TypeError("ldpstream needs Web Crypto, which browsers give only to https:// pages and localhost.");
    }
    if (!store && !globalThis.indexedDB) {
      throw new TypeError('There is no IndexedDB here. Give a store, such as fileStore(path) from "ldpstream/node".');
    }
    if (user !== undefined && !(typeof user === "string" && user.length > 0 && user.length <= 256)) {
      throw new TypeError("user should be text of 1 to 256 characters.");
    }
    const logged = new Set<string>();
    this.#log = (message) => {
      if (!logged.has(message)) log(`ldpstream: ${message}`);
      logged.add(message);
    };
    this.#readers = this.#plan.metrics.map(eventReader);
    this.#connection = new Connection(url, token, this.#log);
    this.#store = store ?? indexedDbStore(this.#plan.fingerprint);
    this.#user = user;
    this.#clock = clock;
  }

  /**
   * Notes an event that happened now, or `weight` events with this mean. Give its value or, in a study with metrics,
   * segments or `where`, its fields. It rejects only for the application's own mistakes.
   */
  async record(value: Scalar | Fields, weight = 1): Promise<void> {
    if (!(typeof weight === "number" && weight >= 1 / ONE && weight <= MOST_WEIGHT)) {
      throw new RangeError(`weight should be above 0 and at most ${MOST_WEIGHT}, not ${weight}.`);
    }
    const [clock, event] = [this.#clock(), this.#fieldsOf(value)];
    const recorded = this.#recorded.then(async () => {
      // Every metric is read, so that an application's mistake shows on every device.
      const values = await Promise.all(this.#readers.map((read) => read(event)));
      const segments = segmentsOf(event, this.#plan.plans[0]?.segments ?? []);
      await this.#update(false, (device) => {
        const own = values[device.metric];
        if (own) addEvent(device, this.#plan.epochs, clock, segments, sumOf(own, weight));
        return {};
      });
    });
    this.#recorded = recorded.catch(() => undefined);
    await recorded;
  }

  /**
   * Reads the bulletin, and sends what is due. Call it about once an epoch, on a schedule that does not depend on the
   * values. It never rejects for a fault of the network or the disk.
   */
  async sync(): Promise<Outcome> {
    const bulletin = await this.#connection.request("bulletin", parseBulletin);
    if (typeof bulletin === "string") {
      return bulletin;
    }
    const beganAt = performance.now();
    await this.#recorded;
    const due = await this.#update(true, (device) => {
      if (bulletin.fingerprint !== device.fingerprint || bulletin.plans[device.metric] !== device.planHash) {
        return "refused";
      }
      const epochs = follow(device, bulletin, this.#plan.epochs, this.#clock(), (epoch) => this.drawsIn(epoch));
      const step = Math.max(1, epochs) * ANSWER_MILLISECONDS["response" in device.plan.estimate ? "items" : "mean"];
      return device.outbox.length ? { reports: device.outbox, step } : "idle";
    });
    if (typeof due === "string") {
      return due;
    }
    // The collector sees how long an answer took, which must not tell how many items the device has.
    await new Promise((resolve) => setTimeout(resolve, due.step - ((performance.now() - beganAt) % due.step)));
    return this.#deliver(due.reports);
  }

  /**
   * Only the test vectors replace it. A message is stored before it is sent, so each can have fresh noise.
   * @internal
   */
  protected drawsIn(_epoch: number): Draw {
    return secureDraw;
  }

  async #deliver(reports: Report[]): Promise<Outcome> {
    const reply = await this.#connection.request("reports", parseReply, JSON.stringify(reports));
    if (typeof reply === "string") {
      return reply;
    }
    const settled = new Set(reports.filter((_, place) => !reply.early.has(place)).map((each) => JSON.stringify(each)));
    return this.#update(false, (device) => {
      device.outbox = device.outbox.filter((report) => !settled.has(JSON.stringify(report)));
      return reply.isAccepted ? "sent" : device.outbox.length ? "retry" : "refused";
    });
  }

  #fieldsOf(value: Scalar | Fields): Fields {
    if (typeof value === "object" && value !== null) {
      return { ...value };
    }
    const [first, ...others] = this.#plan.metrics;
    if (!first || others.length || Object.keys(first.where).length) {
      throw new TypeError(`This study needs an event's fields, such as { ${first?.value}: ... }, and not one value.`);
    }
    return { [first.value]: value };
  }

  /** Changes the stored device, or a new one if there is none, and keeps faults of the store from the application. */
  async #update<Result>(durable: boolean, change: (device: Device) => Result): Promise<Result | "retry" | "damaged"> {
    try {
      const results: Result[] = [];
      const attempt = (blank?: Device) =>
        this.#store.update((stored) => {
          const device = stored === undefined ? blank : this.#checked(stored);
          if (device) results.push(change(device));
          return device;
        }, durable);
      await attempt();
      if (!results.length) {
        await attempt(await newDevice(this.#plan, this.#user ?? crypto.randomUUID().replaceAll("-", "")));
      }
      return results.at(-1) as Result;
    } catch (error) {
      if (error instanceof AnotherStudy) throw error;
      const isDamaged = error instanceof Damaged;
      this.#log(`${isDamaged ? "This device has stopped reporting." : "Cannot use the store for now."} ${error}`);
      return isDamaged ? "damaged" : "retry";
    }
  }

  #checked(stored: unknown): Device {
    const device = stored as Device | null;
    if (device?.format !== DEVICE_FORMAT || typeof device.hasSpent !== "boolean") {
      throw new Damaged("What is stored is not a device that this version knows.");
    }
    if (device.fingerprint !== this.#plan.fingerprint) {
      throw new AnotherStudy("The store belongs to another study. A new study needs a new one, and spends ε again.");
    }
    return device;
  }
}

function parseReply(text: string): { isAccepted: boolean; early: Set<number> } | undefined {
  try {
    const { accepted, refused } = JSON.parse(text) as {
      accepted: number;
      refused: { index: number; reason: string }[];
    };
    const early = refused.filter(({ reason }) => reason === "not open yet").map(({ index }) => index);
    return { isAccepted: accepted > 0, early: new Set(early) };
  } catch {
    return undefined;
  }
}
