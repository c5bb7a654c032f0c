import { parseBulletin } from "./bulletin.js";
import { Connection, type Fault } from "./connection.js";
import {
  addEvent,
  type Device,
  disable,
  newDevice,
  presentEpoch,
  type Report,
  randomId,
  type Segments,
} from "./device.js";
import { editionAt, editionsOf } from "./editions.js";
import { eventReader, type Fields, NO_VALUE, type Scalar, segmentsOf } from "./events.js";
import { segmentKey } from "./hashes.js";
import { storeAmongOthers } from "./indexeddb-store.js";
import { type CompiledPlan, checkedPlan } from "./plan.js";
import { type Draw, secureDraw } from "./randomizers.js";
import { Damaged, type Store } from "./store.js";
import { deviceOf, isBarredBy, isTiedTo } from "./stored-device.js";
import { ONE, sumOf } from "./sums.js";
import { follow, mismatch } from "./turns.js";

export type Outcome = "sent" | "idle" | "refused" | "damaged" | "disabled" | Fault;

export interface ClientOptions {
  /** The parsed contents of the file that `ldpstream compile` wrote. Ship it; never fetch it from the collector. */
  plan: unknown;
  /** The collector. */
  url: string;
  /**
   * In a browser the default is IndexedDB, where a collector has one study. `indexedDbStore(name)` is a separate store,
   * with an ε of its own. In Node, give `fileStore(path)` from "ldpstream/node".
   */
  store?: Store;
  /** The collector's bearer token, or this device's own, if it asks for one. */
  token?: string;
  /**
   * The device's lasting id. The default is random. It is fixed when the device is first stored. Reports carry it only
   * if a `token` is given too, or if the plan was compiled by release 0.2.0.
   */
  user?: string;
  /** Gives the time in Unix seconds. */
  clock?: () => number;
  /** Is told once of each fault. The default is `console.error`. */
  log?: (message: string) => void;
  /**
   * If false, the client stores and sends nothing until its `setEnabled(true)`. Give that while consent is not known.
   * True, the default, does not undo an earlier `setEnabled(false)`.
   */
  enabled?: boolean;
}

const MOST_WEIGHT = 1e9;
/** An answer takes a whole multiple of this, which covers what equal work leaves: the processor's and disk's caches. */
const ANSWER_MILLISECONDS = 25;

/** Why a stored device was not used. */
type Hindrance = "disabled" | "refused" | "retry" | "damaged";

class AnotherStudy extends Error {}
/** Leaves the store as it was. Its message is a `Hindrance`. */
class Hindered extends Error {}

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
  readonly #keepsId: boolean;
  readonly #clock: () => number;
  readonly #log: (message: string) => void;
  /** Calls of `record` and `setEnabled` run in order. */
  #lastQueued: Promise<unknown> = Promise.resolve();
  /** The calls of `record` that have not ended. */
  readonly #recording = new Set<Promise<unknown>>();
  /** This client's own switch. The stored device has one too, for all the clients that share it. */
  #isEnabled: boolean;
  readonly #beganEnabled: boolean;

  constructor(options: ClientOptions) {
    const { plan, url, store, token, user, clock = () => Date.now() / 1000, log = console.error } = options;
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
    this.#readers = this.#plan.metrics.map((rules) => eventReader(rules, this.#plan.by_value));
    this.#connection = new Connection(url, token, this.#log);
    this.#store = store ?? storeAmongOthers(this.#plan.fingerprint, (own) => !isTiedTo(own, this.#connection.url));
    this.#user = user;
    this.#keepsId = Boolean(user && token);
    this.#clock = clock;
    this.#isEnabled = this.#beganEnabled = checkedSwitch(options.enabled ?? true);
    if (!store && this.#isEnabled) {
      // A device of release 0.2.0 is tied to its collector at once, so that it bars no other study on this page.
      this.#queued(() => this.#update(false, () => {}, false));
    }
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
    const wasEnabled = this.#isEnabled;
    const recorded = this.#queued(async () => {
      // Every metric is read, so that an application's mistake shows on every device. It is thrown only afterwards, or
      // whether the device takes part would depend on another metric's value.
      const mistakes: unknown[] = [];
      const values = await Promise.all(
        this.#readers.map((read) => read(event).catch((error) => void mistakes.push(error))),
      );
      const segments = await this.#segmentsOf(event);
      const add = (device: Device) => {
        const epoch = presentEpoch(device, this.#plan, clock);
        for (const metric of new Set(editionAt(editionsOf(this.#plan), epoch).deal.metrics)) {
          const own = values[metric];
          if (own) addEvent(device, this.#plan, epoch, metric, segments, sumOf(own, own === NO_VALUE ? 0 : weight));
        }
      };
      if (wasEnabled) await this.#update(false, add);
      if (mistakes.length) throw mistakes[0];
    });
    const ended = this.#lastQueued;
    this.#recording.add(ended);
    await recorded.finally(() => this.#recording.delete(ended));
  }

  /**
   * Reads the bulletin, and sends what is due. Call it about once an epoch, on a schedule that does not depend on the
   * values. It never rejects for a fault of the network or the disk.
   */
  async sync(): Promise<Outcome> {
    // To wait for the whole queue before sending would show the collector how many events there were.
    const [[first], last] = [this.#recording, this.#lastQueued];
    await (first ?? last);
    const outcome = await this.#exchange();
    await last;
    return outcome;
  }

  /**
   * Stops or resumes taking part, in every tab or process that shares the store, and across restarts. Stopping drops all
   * that is waiting. Only the accounts stay, so resuming gives no new budget. A client that began disabled, and has
   * stored nothing, stores nothing in order to stop.
   *
   * It resolves to whether the choice was stored. If the store failed, this client follows it all the same.
   */
  async setEnabled(enabled: boolean): Promise<boolean> {
    this.#isEnabled = checkedSwitch(enabled);
    const change = (device: Device, others: unknown[]) => {
      this.#tie(device, others); // so that an edit of the study does not undo the choice
      if (enabled) device.isEnabled = true;
      else disable(device);
    };
    const hindrance = await this.#queued(() => this.#change(true, change, !enabled && this.#beganEnabled));
    return !hindrance;
  }

  /**
   * Only the test vectors replace it. A message is stored before it is sent, so each can have fresh noise.
   * @internal
   */
  protected drawsIn(_epoch: number): Draw {
    return secureDraw;
  }

  async #exchange(): Promise<Outcome> {
    const stored = await this.#update(false, (device) => device);
    if (typeof stored !== "object") {
      return stored ?? "idle";
    }
    const bulletin = await this.#connection.request("bulletin", parseBulletin);
    if (typeof bulletin === "string") {
      return bulletin;
    }
    const [reason, isFatal] = mismatch(stored, this.#plan, bulletin) ?? [];
    if (reason) {
      this.#log(`The collector does not know this device's plan: ${reason}.`);
      await this.#connection.tellOfUnknownPlan();
      if (isFatal) return "refused";
    }
    const beganAt = performance.now();
    const step = await this.#update(true, (device) => {
      const epochs = follow(device, this.#plan, bulletin, this.#clock(), (epoch) => this.drawsIn(epoch), this.#keepsId);
      return device.outbox.length ? Math.max(1, epochs) * ANSWER_MILLISECONDS : "idle";
    });
    if (typeof step !== "number") {
      return step ?? "idle";
    }
    await new Promise((resolve) => setTimeout(resolve, step - ((performance.now() - beganAt) % step)));
    // The outbox is read only now, since the device may have been disabled during the wait.
    const reports = (await this.#update(false, ({ outbox }) => outbox)) ?? [];
    return typeof reports === "string" ? reports : reports.length ? this.#deliver(reports) : "idle";
  }

  async #deliver(reports: Report[]): Promise<Outcome> {
    const reply = await this.#connection.request("reports", parseReply, JSON.stringify(reports));
    if (typeof reply === "string") {
      return reply;
    }
    const settled = new Set(reports.filter((_, place) => !reply.early.has(place)).map((each) => JSON.stringify(each)));
    const outcome = await this.#update(false, (device) => {
      device.outbox = device.outbox.filter((report) => !settled.has(JSON.stringify(report)));
      return reply.isAccepted ? "sent" : device.outbox.length ? "retry" : "refused";
    });
    return outcome ?? "idle";
  }

  /** Returns an event's value in each column, as far as any of the plan's editions tells values apart. */
  async #segmentsOf(event: Fields): Promise<Segments> {
    const columns = editionsOf(this.#plan).flatMap((edition) => edition.segments);
    const values = segmentsOf(event, columns, this.#plan.by_value);
    const found = new Map<string, string>();
    for (const [place, { name }] of columns.entries()) {
      if ((found.get(name) ?? "other") === "other") found.set(name, values[place] as string);
    }
    const keyed = [...found].map(async ([name, value]) => [name, { value, key: await segmentKey(value) }]);
    return Object.fromEntries(await Promise.all(keyed));
  }

  #fieldsOf(value: Scalar | Fields): Fields {
    if (typeof value === "object" && value !== null) {
      const read = [...new Set(this.#plan.metrics.flatMap((rules) => [rules.value, ...Object.keys(rules.where)]))];
      const names = Object.keys(value);
      const isSegment = (name: string) =>
        editionsOf(this.#plan).some(({ segments }) => segments.some((column) => column.name === name));
      if (!names.some((name) => read.includes(name)) && !names.every(isSegment)) {
        const fields = read.join(", ");
        this.#log(
          `An event has none of the plan's fields (${fields}), so it is taken to have no value. Is a name misspelt?`,
        );
      }
      return { ...value };
    }
    const [first, ...others] = this.#plan.metrics;
    if (!first || others.length || Object.keys(first.where).length) {
      throw new TypeError(`This study needs an event's fields, such as { ${first?.value}: ... }, and not one value.`);
    }
    return { [first.value]: value };
  }

  #queued<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.#lastQueued.then(work);
    this.#lastQueued = result.catch(() => undefined);
    return result;
  }

  /** Changes the stored device as `#change` does, but only if it may take part: it is enabled, and is not barred. */
  async #update<Result>(durable: boolean, change: (device: Device) => Result, mayMake = true) {
    const ifTakingPart = (device: Device, others: unknown[]): Result | Hindrance => {
      if (!(this.#isEnabled && device.isEnabled)) {
        throw new Hindered("disabled");
      }
      if (!this.#tie(device, others)) {
        this.#log(
          "This browser holds another study's state for this collector, so it stays silent. Any edit of a study makes " +
            `another. To spend ε again on purpose, give store: indexedDbStore("${device.fingerprint}").`,
        );
        throw new Hindered("refused");
      }
      return change(device);
    };
    return this.#isEnabled ? this.#change(durable, ifTakingPart, mayMake) : "disabled";
  }

  /**
   * Changes the stored device, and keeps faults of the store from the application. If there is none, it makes one or,
   * unless `mayMake`, returns nothing. A device that is left as it was is written again only to make it `durable`.
   */
  async #change<Result>(
    durable: boolean,
    change: (device: Device, others: unknown[]) => Result,
    mayMake: boolean,
  ): Promise<Result | Hindrance | undefined> {
    try {
      const results: Result[] = [];
      const attempt = (blank?: Device) =>
        this.#store.update((stored, others = []) => {
          const before = JSON.stringify(stored);
          const device = stored === undefined ? structuredClone(blank) : this.#checked(stored);
          if (device) results.push(change(device, others));
          return durable || JSON.stringify(device) !== before ? device : undefined;
        }, durable);
      await attempt();
      if (!results.length && mayMake) {
        await attempt(await newDevice(this.#plan, this.#user ?? randomId(), this.drawsIn(0)));
      }
      return results.at(-1);
    } catch (error) {
      if (error instanceof AnotherStudy) throw error;
      if (error instanceof Hindered) return error.message as Hindrance;
      const isDamaged = error instanceof Damaged;
      this.#log(`${isDamaged ? "This device has stopped reporting." : "Cannot use the store for now."} ${error}`);
      return isDamaged ? "damaged" : "retry";
    }
  }

  /** Notes that a device is used with this collector, unless another study's device bars that. Returns whether it is. */
  #tie(device: Device, others: unknown[]): boolean {
    const { url } = this.#connection;
    if (!isTiedTo(device, url) && !others.some((other) => isBarredBy(other, device, url))) {
      device.collectors = [...(device.collectors ?? []), url];
    }
    return isTiedTo(device, url);
  }

  #checked(stored: unknown): Device {
    const device = deviceOf(stored);
    if (device.fingerprint !== this.#plan.fingerprint) {
      throw new AnotherStudy("The store belongs to another study. A new study needs a new one, and spends ε again.");
    }
    return device;
  }
}

/** A string such as "false" must not pass for consent. */
function checkedSwitch(enabled: unknown): boolean {
  if (typeof enabled !== "boolean") {
    throw new TypeError(`enabled should be true or false, not ${typeof enabled}.`);
  }
  return enabled;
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
