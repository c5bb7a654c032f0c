/** Makes requests of the collector, and tells a fault that will pass from one that needs somebody to act. */

export type Fault = "retry" | "unauthorized" | "wrong-url" | "redirected";

const TIMEOUT_MILLISECONDS = 10_000;
const ADVICE = {
  unauthorized: "does not take this device's token. Give the right one.",
  "wrong-url": "is not this study's collector. Check the url, which should not end in /v2.",
  redirected: "redirects reports, which would lose them. Give the url that it redirects to.",
  blocked: "answers, but not to this page. Check the url, and start the collector with --allow-origin.",
};

export class Connection {
  /** In one spelling, so that it can name the collector. */
  readonly url: string;
  readonly #token: string | undefined;
  readonly #log: (message: string) => void;

  constructor(url: string, token: string | undefined, log: (message: string) => void) {
    if (!/^https?:\/\//.test(url)) {
      throw new TypeError(`The collector's url should begin with https:// or http://, unlike ${url}.`);
    }
    this.url = spelled(url).replace(/\/+$/, "");
    this.#token = token;
    this.#log = log;
  }

  /** Returns what `parse` makes of the reply. It returns nothing for a reply that it does not know. */
  async request<Reply extends object>(
    route: "bulletin" | "reports",
    parse: (text: string, age: number) => Reply | undefined,
    body?: string,
  ): Promise<Reply | Fault> {
    const headers = {
      "Content-Type": "application/json",
      ...(this.#token && { Authorization: `Bearer ${this.#token}` }),
    };
    try {
      // Following a redirect would turn a POST into a GET, and might hand the token to another host.
      const response = await this.#fetch(route, body ? { method: "POST", headers, body, redirect: "manual" } : {});
      const text = await response.text();
      if (response.type === "opaqueredirect" || (response.status >= 300 && response.status < 400)) {
        return this.#noted("redirected");
      }
      if (!response.ok) {
        const { status } = response;
        if ([401, 404, 405].includes(status)) return this.#noted(status === 401 ? "unauthorized" : "wrong-url");
        return this.#passing(`HTTP ${status}`);
      }
      // JSON may only have been cut short.
      const reply = parse(text, Number.parseInt(response.headers.get("Age") ?? "", 10) || 0);
      return reply ?? (/^\s*(\{|$)/.test(text) ? this.#passing("its reply cannot be read") : this.#noted("wrong-url"));
    } catch (error) {
      if (error instanceof TypeError && "origin" in globalThis && (await this.#isBlocked())) {
        this.#log(`What is at ${this.url} ${ADVICE.blocked}`);
        return "retry";
      }
      return this.#passing((error as Error).cause ?? error);
    }
  }

  /** Lets the collector count that it does not know this device's plan. That says nothing of the device. */
  async tellOfUnknownPlan(): Promise<void> {
    await this.#fetch("unknown-plan", { method: "POST", body: "{}", redirect: "manual" }).catch(() => {});
  }

  /** A browser gives the same error for a reply that the page may not read as for no reply. */
  async #isBlocked(): Promise<boolean> {
    const isAnswered = (mode: RequestMode) => this.#fetch("bulletin", { mode }).then(Boolean, () => false);
    return (await isAnswered("no-cors")) && !(await isAnswered("cors"));
  }

  #fetch(route: string, options: RequestInit): Promise<Response> {
    return fetch(`${this.url}/v2/${route}`, {
      // A cache would send the bulletin's ETag back, and a collector could make that an id that outlives the device.
      cache: "no-store",
      credentials: "omit",
      referrerPolicy: "no-referrer",
      signal: AbortSignal.timeout(TIMEOUT_MILLISECONDS),
      ...options,
    });
  }

  #passing(cause: unknown): Fault {
    this.#log(`Cannot use ${this.url} for now: ${cause}.`);
    return "retry";
  }

  #noted(fault: Exclude<Fault, "retry">): Fault {
    this.#log(`What is at ${this.url} ${ADVICE[fault]}`);
    return fault;
  }
}

function spelled(url: string): string {
  try {
    return new URL(url).href;
  } catch {
    return url; // no request will reach it
  }
}
