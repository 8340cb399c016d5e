// Answers from a local copy of the change feed, with the network down.

import { Access, CAUSES, FLAG, MEMBERSHIP, accessAggregates, denied } from "./access.js";
import { asId, isLive, isObject } from "./entities.js";
import { InvalidLicense, ReplicaError, StorageError } from "./errors.js";
import { Follower } from "./following.js";
import { freshnessOf } from "./freshness.js";
import { isMember } from "./groups.js";
import { inOrderOfUpdate } from "./instants.js";
import { Puller, recordsOf } from "./puller.js";
import { Server } from "./server.js";
import { Store } from "./store.js";
import { Tabs } from "./tabs.js";
import { Wallet } from "./wallet.js";

/** @typedef {(change: import("./puller.js").Change) => unknown} OnChange */
/**
 * @typedef {object} Options
 * @property {string | URL} url Syncstead's address.
 * @property {string} token
 * @property {string} [name] Of the copy. By default, an origin has one for each `url`.
 * @property {string[]} [aggregates] Those to keep. By default, all that the token may follow.
 * @property {string} [accessConnector] The slug whose records checks and flags read.
 * @property {number} [pageSize]
 * @property {number} [timeout] The seconds of silence after which a request fails.
 * @property {() => number} [clock] Milliseconds since 1970, for freshness, `ctx.time` and licences.
 */

const MAX_PAGE_SIZE = 5000;
const MAX_PULL_EVERY_SECONDS = 300;

/**
 * For a banner that is given none.
 * @type {Replica | null}
 */
export let lastOpened = null;

/** A copy of a token's aggregates in IndexedDB. Only `pull`, `follow` and `requestLicense` use the network. */
export class Replica {
  #parts;
  #reader;
  #closed = new AbortController();
  /**
   * Kept until some tab writes, so that a check waits for no transaction.
   * @type {ReturnType<typeof readRules> | null}
   */
  #rules = null;

  /**
   * Needs no network.
   * @param {Options} options
   */
  static async open(options) {
    const settings = checkedOptions(options);
    if (!globalThis.isSecureContext) {
      throw new ReplicaError("The replica needs a page that is served over HTTPS, or from localhost.");
    }
    const replica = new Replica(settings, await digestOf([settings.token, settings.choices.aggregates]));
    try {
      await replica.#currentRules();
    } catch (error) {
      await replica.close();
      throw error;
    }
    lastOpened = replica;
    return replica;
  }

  /**
   * @private
   * @param {ReturnType<typeof checkedOptions>} settings
   * @param {string} reader Stands for the token, and for the aggregates that it keeps.
   */
  constructor({ address, token, name, timeout, choices }, reader) {
    if (!reader) throw new TypeError("Use `await Replica.open({ url, token })`.");
    const { signal } = this.#closed;
    const tabs = new Tabs(`syncstead-replica ${name}`);
    const [server, store] = [new Server(address, token, timeout, signal), new Store(tabs, reader, signal)];
    this.#parts = { server, store, tabs, choices, wallet: new Wallet(server, store, choices) };
    this.#reader = reader;
    tabs.listen(({ writing }) => {
      if (writing) this.#rules = null;
    }, signal);
    // A page that the Back button revives may have missed that news.
    globalThis.addEventListener("pageshow", () => (this.#rules = null), { signal });
  }

  /** Also ends `follow`. The copy stays. */
  async close() {
    this.#closed.abort(new ReplicaError("The replica is closed."));
    this.#parts.tabs.close();
    this.#rules = null;
    if (lastOpened === this) lastOpened = null;
  }

  /**
   * Catches up, and gives the number of changes.
   * @param {OnChange | null} [onChange] Gets each change once its page is stored.
   */
  async pull(onChange) {
    return new Puller(this.#parts, checkedListener(onChange)).pullAll();
  }

  /**
   * Stays up to date, through outages and suspensions, until `signal` is aborted. It rejects with
   * Wiped when the token is revoked, and with Refused if it may not read the feed.
   * @param {OnChange | null} [onChange] Gets each change, whichever tab has stored it.
   * @param {{signal?: AbortSignal, pullEvery?: number, onError?: (error: ReplicaError) => void}} [options]
   */
  async follow(onChange, options) {
    const { signal, pullEvery = 240, onError = warn } = only(options, ["signal", "pullEvery", "onError"]);
    if (!(pullEvery > 0 && pullEvery <= MAX_PULL_EVERY_SECONDS)) {
      throw new RangeError(`pullEvery must be above 0 and at most ${MAX_PULL_EVERY_SECONDS} seconds.`);
    }
    this.#closed.signal.throwIfAborted();
    const stop = AbortSignal.any([this.#closed.signal, ...(signal ? [signal] : [])]);
    const lockName = `${this.#parts.tabs.name} ${this.#reader}`;
    await new Follower(this.#parts, stop, pullEvery, onError).run(lockName, checkedListener(onChange));
  }

  /** Erases the copy, as at a logout. The next pull starts from nothing. */
  async wipe() {
    await new Puller(this.#parts).wipe(null);
  }

  /** Those that it holds a whole copy of. */
  async aggregates() {
    const { copies } = await this.#currentRules();
    return copies.filter((copy) => copy.served).map((copy) => copy.aggregate).sort();
  }

  /**
   * As in the server's lookup, a stale resource is given only with `stale: true`.
   * @param {string} aggregate
   * @param {string} externalId
   * @param {{stale?: boolean}} [options]
   */
  async get(aggregate, externalId, options) {
    const { stale = false } = only(options, ["stale"]);
    const id = checkedId(externalId);
    const found = await this.#parts.store.read((reading) => reading.entity(reading.copies.get(aggregate), id));
    return found && (stale || isLive(found)) ? found : null;
  }

  /**
   * By external id. As in the server's list: stale ones, live ones, or by default both.
   * @param {string} aggregate
   * @param {{stale?: boolean | null}} [options]
   */
  async list(aggregate, options) {
    const { stale = null } = only(options, ["stale"]);
    const found = await this.#parts.store.read((reading) => reading.entities(reading.copies.get(aggregate)));
    return found.filter((entity) => stale === null || isLive(entity) === !stale);
  }

  /**
   * By external ids. `connector` is a slug, needed only if several have groups. An inactive user
   * counts, unless `includeInactive` is false.
   * @param {string} memberId
   * @param {string} groupId
   * @param {import("./groups.js").Question} [options]
   */
  async isMember(memberId, groupId, options) {
    const question = only(options, ["transitive", "connector", "includeInactive"]);
    const [member, group] = [memberId, groupId].map(checkedId);
    return this.#parts.store.read((reading) => isMember(reading, member, group, question));
  }

  /**
   * Of one aggregate, or of the worst. `wiped` says why access has ended, if it has.
   * @param {string} [aggregate]
   */
  async freshness(aggregate) {
    const { copies, wipedFor } = await this.#currentRules();
    const asked = copies.filter((copy) => !aggregate || copy.aggregate === aggregate);
    return { ...freshnessOf(asked, this.#parts.choices.clock()), wiped: wipedFor };
  }

  /**
   * Whether the token's subject may do this. In any doubt it may not.
   * @param {string} resource
   * @param {string} action
   * @param {object | null} [attributes]
   */
  async check(resource, action, attributes) {
    return (await this.explain(resource, action, attributes)).allowed;
  }

  /**
   * A check, with its reason.
   * @param {string} resource
   * @param {string} action
   * @param {object | null} [attributes]
   * @returns {Promise<import("./access.js").Decision>}
   */
  async explain(resource, action, attributes) {
    const { access, refusal, copies } = await this.#currentRules();
    if (refusal) return denied(refusal);
    const now = this.#parts.choices.clock();
    return access.decide(resource, action, attributes ?? {}, now, freshnessOf(copies, now).level === "fresh");
  }

  /**
   * The `value` of the live feature flag with this name.
   * @param {string} name
   * @param {any} [fallback]
   */
  async flag(name, fallback = false) {
    const value = (await this.#currentRules()).flags.get(name)?.value;
    return value === undefined ? fallback : structuredClone(value);
  }

  /**
   * Asks the server for the subject's licence for a bundle. Keep it beside the bundle.
   * @param {string} bundleId
   * @param {string} bundleSha256
   */
  async requestLicense(bundleId, bundleSha256) {
    return new Puller(this.#parts).wipingWhenAccessEnds(() => this.#parts.wallet.request(bundleId, bundleSha256));
  }

  /**
   * Verifies a licence offline and gives its feature gates, or rejects with InvalidLicense. Once a
   * pull has had it issued again, the gates are the new licence's.
   * @param {string} license
   * @param {string} bundleSha256 In hex.
   */
  async mount(license, bundleSha256) {
    if (typeof license !== "string" || typeof bundleSha256 !== "string") {
      throw new TypeError("The licence and the bundle's SHA-256, in hex, must be text.");
    }
    const { wallet, choices } = this.#parts;
    const { identity, notes, copies, access, refusal, wipedFor, hasMemberships } = await this.#currentRules();
    if (!identity) throw new InvalidLicense(wipedFor ? "no_access" : "not_pulled", `${refusal}`);
    // Setting the clock back to before the last pull must not revive a licence.
    const now = Math.max(choices.clock(), ...copies.map((copy) => copy.pulledAt ?? 0));
    const text = license.trim();
    const signed = await wallet.settingsOf(text, notes, { ...identity, bundleSha256, now });
    if (refusal && hasMemberships) throw new InvalidLicense("no_access", refusal);
    try {
      if (!notes.licenses[text]) await wallet.remember(text);
    } catch (failure) {
      if (!(failure instanceof StorageError)) throw failure;
      console.warn("Syncstead: this licence will not be issued again when settings change: %s", failure.message);
    }
    return access.profile.gates(signed);
  }

  #currentRules() {
    const { store, choices } = this.#parts;
    this.#rules ??= store.read((reading) => readRules(reading, choices.accessConnector)).catch((error) => {
      this.#rules = null;
      throw error;
    });
    return this.#rules;
  }
}

/**
 * All that checks, flags, freshness and licences need of the copy.
 * @param {import("./store.js").Reading} reading
 * @param {string | undefined} accessConnector
 */
async function readRules(reading, accessConnector) {
  const { identity, notes, wipedFor } = reading;
  const subject = identity?.subject ?? null;
  /** @type {Map<string, import("./access.js").Records>} */
  const records = new Map();
  let isWhole = true;
  for (const [kind, name] of accessAggregates([...reading.copies.keys()], accessConnector)) {
    const copy = /** @type {import("./store.js").Copy} */ (reading.copies.get(name));
    records.set(kind, await recordsOf(reading, copy));
    isWhole &&= copy.served;
  }
  const access = new Access(records, identity?.tenantId ?? "", subject);
  let refusal = isWhole || subject === null ? access.refusal : "The first pull has not finished.";
  if (!identity) refusal = "The replica holds nothing that this token has pulled.";
  if (refusal && wipedFor) refusal = `${CAUSES[wipedFor]}.`;
  // Of several flags with one name, the latest counts.
  const liveFlags = inOrderOfUpdate(records.get(FLAG)?.entities.filter(isLive) ?? []);
  const flags = new Map(liveFlags.map(({ attributes }) => [asId(attributes.flag), attributes]));
  const copies = [...reading.copies.values()];
  return { identity, notes, wipedFor, copies, access, refusal, flags, hasMemberships: records.has(MEMBERSHIP) };
}

/** @param {Options} options */
function checkedOptions(options) {
  const names = ["url", "token", "name", "aggregates", "accessConnector", "pageSize", "timeout", "clock"];
  const { url = "", token, name, aggregates, accessConnector, ...rest } = only(options, names);
  const { pageSize = 1000, timeout = 30, clock = () => Date.now() } = rest;
  if (!/^https?:\/\/[^/]/i.test(`${url}`) || !URL.canParse(url)) {
    throw new TypeError("url must begin with http:// or https:// and name a host.");
  }
  if (typeof token !== "string" || !/^[!-~]+$/.test(token.trim())) {
    throw new TypeError("The token is empty, or holds a character that no token has.");
  }
  if (aggregates !== undefined && !(Array.isArray(aggregates) && aggregates.length)) {
    throw new TypeError("aggregates must be a list of one or more names.");
  }
  if (!(Number.isInteger(pageSize) && pageSize >= 1 && pageSize <= MAX_PAGE_SIZE)) {
    throw new RangeError(`pageSize must be from 1 to ${MAX_PAGE_SIZE}.`);
  }
  if (!(timeout > 0 && timeout <= 3600)) throw new RangeError("timeout must be above 0 and at most 3600 seconds.");
  const { origin, pathname } = new URL(url);
  const address = new URL(origin + pathname.replace(/\/*$/, "/"));
  const choices = { aggregates: aggregates?.toSorted(), accessConnector, pageSize, clock };
  return { address, token: token.trim(), name: name ?? address.href, timeout, choices };
}

/**
 * A mistyped option, such as `include_inactive`, must not change an answer in silence.
 * @template {object} Given
 * @param {Given | undefined} options
 * @param {string[]} names
 * @returns {Partial<Given>}
 */
function only(options, names) {
  const takes = `The options are an object with any of: ${names.join(", ")}.`;
  if (options !== undefined && !isObject(options)) throw new TypeError(takes);
  const unknown = Object.keys(options ?? {}).find((name) => !names.includes(name));
  if (unknown) throw new TypeError(`There is no option ${unknown}. ${takes}`);
  return options ?? {};
}

/** @param {unknown} value */
function checkedId(value) {
  const id = asId(value);
  if (id === null) throw new TypeError("An external id must be text, or a whole number.");
  return id;
}

/** @param {OnChange | null | undefined} onChange */
function checkedListener(onChange) {
  if (onChange && typeof onChange !== "function") throw new TypeError("onChange must be a function, or null.");
  return onChange;
}

/** @param {ReplicaError} error */
const warn = (error) => console.warn("Syncstead: %s", error.message);

/** @param {unknown} value */
async function digestOf(value) {
  const digest = await crypto.subtle.digest("SHA-256", new TextEncoder().encode(JSON.stringify(value)));
  return btoa(String.fromCharCode(...new Uint8Array(digest)));
}
