// The feed's HTTP calls. They send no cookie and follow no redirect.

import { isObject } from "./entities.js";
import { Refused, ReplicaError, Unreachable } from "./errors.js";

/** @typedef {import("./entities.js").Entity} Entity */
/**
 * @typedef {{type: "upsert", aggregate: string, seq: number, entity: Entity}
 *   | {type: "delete", aggregate: string, seq: number, externalId: string}} FeedChange
 */
/** @typedef {{changes: FeedChange[], nextCursor: string, complete: boolean, serverLevel: string}} Page */
/**
 * @typedef {object} Offer Who the token is, and what it may follow.
 * @property {string} tenantId
 * @property {string | null} subject
 * @property {Map<string, string | null>} ownerAttributes By aggregate.
 */
/** @typedef {{query?: Record<string, string>, body?: object, signal?: AbortSignal, patienceMs?: number}} Call */

// Three keep-alives, and some slack.
const STREAM_SILENCE_MS = 35_000;
const MAY_HOLD_A_LONG_NUMBER = /[:,[]\s*-?\d{16}/;

export class Server {
  #address;
  #token;
  #patienceMs;
  #closed;

  /**
   * @param {URL} address
   * @param {string} token
   * @param {number} timeout The seconds of silence after which a request fails.
   * @param {AbortSignal} closed Ends every request.
   */
  constructor(address, token, timeout, closed) {
    this.#address = address;
    this.#token = token;
    this.#patienceMs = timeout * 1000;
    this.#closed = closed;
  }

  /** @returns {Promise<Offer>} */
  async offer() {
    const ownerAttributes = new Map();
    for (let page = 1; ; page += 1) {
      const listing = await this.#fetch("aggregates", { query: { page: `${page}` } }, (answer) => {
        return answer.tenantId && answer.pageSize > 0 && answer.total >= 0 && Array.isArray(answer.data);
      });
      for (const { name, ownerAttribute } of listing.data) ownerAttributes.set(name, ownerAttribute);
      if (page * listing.pageSize >= listing.total) {
        return { tenantId: listing.tenantId, subject: listing.subject, ownerAttributes };
      }
    }
  }

  /**
   * @param {string} aggregate
   * @param {string | null} cursor
   * @param {number} limit
   * @returns {Promise<Page>}
   */
  async page(aggregate, cursor, limit) {
    const query = { aggregate, cursor: cursor ?? "", limit: `${limit}` };
    const { data } = await this.#fetch("pull", { query }, (answer) => {
      return answer.data?.nextCursor && answer.data.freshness && Array.isArray(answer.data.changes);
    });
    const { changes, nextCursor, complete } = data;
    return { changes, nextCursor, complete, serverLevel: data.freshness.level };
  }

  /** @returns {Promise<import("./licenses.js").Key[]>} */
  async keys() {
    return (await this.#fetch("keys", {}, (answer) => Array.isArray(answer.keys))).keys;
  }

  /**
   * @param {string} bundleId
   * @param {string} bundleSha256
   * @param {string | undefined} connector
   * @returns {Promise<string>}
   */
  async newLicense(bundleId, bundleSha256, connector) {
    const body = { bundleId, bundleSha256, connector };
    return (await this.#fetch("licenses", { body }, (answer) => answer.license)).license;
  }

  /**
   * Each event, until the server ends the stream. `EventSource` could not send the token.
   * @param {AbortSignal} signal
   * @returns {AsyncGenerator<{name: string, aggregate: string | undefined}>}
   */
  async *events(signal) {
    let unread = "";
    for await (const text of this.#receive("events", { signal, patienceMs: STREAM_SILENCE_MS })) {
      const blocks = (unread + text).split(/\r?\n\r?\n/);
      unread = blocks.pop() ?? "";
      for (const block of blocks) {
        const name = /^event: ?(.+)/m.exec(block)?.[1];
        if (name) yield { name, aggregate: parsed(/^data:(.*)/m.exec(block)?.[1] ?? "")?.aggregate };
      }
    }
  }

  /**
   * @param {string} route
   * @param {Call} call
   * @param {(answer: Record<string, any>) => unknown} isExpected
   */
  async #fetch(route, call, isExpected) {
    let text = "";
    for await (const piece of this.#receive(route, call)) text += piece;
    const answer = parsed(text);
    if (answer && isExpected(answer)) return answer;
    throw new Unreachable(`${this.#address.host} does not answer as Syncstead does.`);
  }

  /**
   * The answer's text as it comes. A slow link is no failure, but a silent one is.
   * @param {string} route
   * @param {Call} call
   */
  async *#receive(route, { query, body, signal, patienceMs = this.#patienceMs }) {
    const line = new AbortController();
    const giveUp = () => line.abort(new Error(`it has been silent for ${patienceMs / 1000} seconds`));
    let timer = setTimeout(giveUp, patienceMs);
    try {
      const response = await fetch(new URL(`sync/v1/${route}?${new URLSearchParams(query)}`, this.#address), {
        method: body ? "POST" : "GET",
        headers: { Authorization: `Bearer ${this.#token}`, ...(body && { "Content-Type": "application/json" }) },
        body: body && JSON.stringify(body),
        credentials: "omit",
        redirect: "error",
        signal: AbortSignal.any([line.signal, this.#closed, ...(signal ? [signal] : [])]),
      });
      if (!response.ok || !response.body) throw this.#failure(response, await response.text());
      const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
      for (let next = await reader.read(); !next.done; next = await reader.read()) {
        clearTimeout(timer);
        timer = setTimeout(giveUp, patienceMs);
        yield next.value;
      }
    } catch (error) {
      if (error instanceof ReplicaError) throw error;
      throw new Unreachable(`${this.#address.host} cannot be reached: ${/** @type {Error} */ (error).message}`);
    } finally {
      clearTimeout(timer);
      line.abort();
    }
  }

  /**
   * Only Syncstead's own error counts as a refusal: a proxy's 401 must wipe nothing.
   * @param {Response} response
   * @param {string} text
   */
  #failure({ status, headers }, text) {
    const error = parsed(text)?.error;
    const isOwn = typeof error?.code === "string" && Array.isArray(error.details);
    const message = isOwn ? error.message : `${this.#address.host} answered with the status ${status}.`;
    if (isOwn && status >= 400 && status < 500 && status !== 429) return new Refused(message, status, error.code);
    const wait = headers.get("Retry-After") ?? "";
    const seconds = /^\d*$/.test(wait) ? Number(wait) : (Date.parse(wait) - Date.now()) / 1000;
    return new Unreachable(message, seconds > 0 ? seconds : 0);
  }
}

/**
 * The JSON object, or null.
 * @param {string} text
 */
function parsed(text) {
  try {
    const found = JSON.parse(text, MAY_HOLD_A_LONG_NUMBER.test(text) ? keepingDigits : undefined);
    return isObject(found) ? found : null;
  } catch {
    return null;
  }
}

/**
 * Rounded, a long numeric id could pass for someone else's. So it becomes a BigInt.
 * @param {string} _key
 * @param {unknown} value
 * @param {{source?: string}} [context] Older browsers give none.
 */
function keepingDigits(_key, value, context) {
  const digits = typeof value === "number" && !Number.isSafeInteger(value) && context?.source;
  return digits && /^-?\d+$/.test(digits) ? BigInt(digits) : value;
}
