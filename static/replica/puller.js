// Brings the copy up to date, and wipes it when access has ended.

import { MEMBERSHIP, PROFILE, Profile, accessAggregates, suspends } from "./access.js";
import { Refused, UnknownAggregate, Unreachable, Wiped } from "./errors.js";

/** @typedef {import("./store.js").Copy} Copy */
/**
 * @typedef {import("./server.js").FeedChange | {type: "resync", aggregate: string}
 *   | import("./wallet.js").Report} Change
 */
/**
 * @typedef {object} Choices
 * @property {string[] | undefined} aggregates Without them, all that the token may follow.
 * @property {string | undefined} accessConnector
 * @property {number} pageSize
 * @property {() => number} clock
 */
/**
 * @typedef {{
 *   server: import("./server.js").Server, store: import("./store.js").Store,
 *   tabs: import("./tabs.js").Tabs, wallet: import("./wallet.js").Wallet, choices: Choices,
 * }} Parts
 */

/** @type {Record<string, import("./errors.js").WipeReason>} */
const ENDS_ACCESS = { "401 unauthorized": "token_revoked", "403 tenant_suspended": "workspace_suspended" };
const VOIDS_CURSOR = ["410 sync_stale", "422 validation_error"];

/** @param {unknown} error */
const refusalIn = (error) => (error instanceof Refused ? `${error.status} ${error.code}` : "");

export class Puller {
  #parts;
  #onChange;
  #stop;

  /**
   * @param {Parts} parts
   * @param {((change: Change) => unknown) | null} [onChange]
   * @param {AbortSignal} [stop] Once it is aborted, a pull ends after the page that it is at.
   */
  constructor(parts, onChange, stop) {
    this.#parts = parts;
    this.#onChange = onChange;
    this.#stop = stop;
  }

  async pullAll() {
    const { server, store, choices } = this.#parts;
    const { wipeCount } = store;
    // A pull that began before a logout must not undo it.
    const isOver = () => this.#stop?.aborted || store.wipeCount !== wipeCount;
    const offer = await this.wipingWhenAccessEnds(() => server.offer());
    if (isOver()) return 0;
    const wanted = choices.aggregates ?? [...offer.ownerAttributes.keys()];
    const ownerAttributes = new Map([...offer.ownerAttributes].filter(([name]) => wanted.includes(name)));
    await this.#reportResync(await store.adopt({ ...offer, ownerAttributes }));
    const count = await this.pull([...ownerAttributes.keys()]);
    if (isOver()) return count;
    await store.forgetEnding();
    if (offer.subject !== null) await this.#fetchKeys();
    const missing = wanted.filter((name) => !ownerAttributes.has(name));
    if (missing.length) throw new UnknownAggregate(`The server offers this token no ${missing.join(", ")}.`);
    return count;
  }

  /**
   * The membership and the profile go first: if one is suspended, no more is fetched. The rest of what
   * checks read comes next, so that no other failure can hold up a revocation.
   * @param {string[]} aggregates
   */
  async pull(aggregates) {
    const held = await this.#parts.store.read((reading) => [...reading.copies.keys()]);
    const known = accessAggregates(held, this.#parts.choices.accessConnector);
    const [memberships, profiles] = [known.get(MEMBERSHIP), known.get(PROFILE)];
    const first = [...known.values()].filter((name) => aggregates.includes(name));
    let count = 0;
    for (const name of new Set([...first, ...aggregates.toSorted()])) {
      count += await this.wipingWhenAccessEnds(() => this.#catchUp(name, name === memberships, name === profiles));
    }
    if (profiles && !this.#stop?.aborted) await this.#renewLicenses(profiles);
    return count;
  }

  /**
   * @template Answer
   * @param {() => Promise<Answer>} ask
   */
  async wipingWhenAccessEnds(ask) {
    try {
      return await ask();
    } catch (error) {
      const reason = ENDS_ACCESS[refusalIn(error)];
      if (reason) await this.end(reason);
      throw error;
    }
  }

  /**
   * @param {import("./errors.js").WipeReason} reason
   * @returns {Promise<never>}
   */
  async end(reason) {
    await this.wipe(reason);
    if (reason === "token_revoked") this.#parts.tabs.tell({ revoked: true });
    throw new Wiped(reason);
  }

  /** @param {import("./errors.js").WipeReason | null} reason */
  async wipe(reason) {
    await this.#reportResync(await this.#parts.store.wipe(reason));
  }

  /**
   * @param {string} aggregate
   * @param {boolean} isMemberships
   * @param {boolean} isProfiles
   */
  async #catchUp(aggregate, isMemberships, isProfiles) {
    const { store, choices } = this.#parts;
    let count = 0;
    while (!this.#stop?.aborted) {
      const { copiesToFill, identity } = await store.read((reading) => reading);
      const copy = copiesToFill.get(aggregate);
      if (!copy || !identity) break;
      const askedAt = choices.clock();
      const page = await this.#nextPage(copy);
      if (!page) continue;
      const entities = page.changes.flatMap((change) => (change.type === "upsert" ? change.entity : []));
      if (isMemberships && entities.some((entity) => suspends(entity, identity.subject))) {
        await this.end("membership_suspended");
      }
      if (!(await store.storePage(copy, page, askedAt))) continue;
      // Which profile counts depends on all of them, so a page alone cannot tell.
      if (isProfiles && page.complete && (await this.#profile(aggregate))?.isSuspended) {
        await this.end("profile_suspended");
      }
      count += page.changes.length;
      await this.#report(page.changes);
      if (page.complete) break;
    }
    return count;
  }

  /** @param {Copy} copy */
  async #nextPage(copy) {
    const { server, store, choices } = this.#parts;
    try {
      return await server.page(copy.aggregate, copy.cursor, choices.pageSize);
    } catch (error) {
      if (copy.cursor === null || !VOIDS_CURSOR.includes(refusalIn(error))) throw error;
    }
    await store.startSnapshot(copy);
    await this.#reportResync([copy.aggregate]);
    return null;
  }

  /** @param {string} aggregate */
  #profile(aggregate) {
    return this.#parts.store.read(async (reading) => {
      const copy = reading.copies.get(aggregate);
      if (!reading.identity || !copy?.served) return null;
      return new Profile(await recordsOf(reading, copy), reading.identity.subject);
    });
  }

  /** @param {string} profiles */
  async #renewLicenses(profiles) {
    const notes = await this.#parts.store.read((reading) => reading.notes);
    const profile = Object.keys(notes.licenses).length ? await this.#profile(profiles) : null;
    if (!profile?.exists || profile.isStale) return;
    for await (const report of this.#parts.wallet.renewOutdated(notes, profile.settings)) {
      await this.#report([report]);
    }
  }

  /** The records count without them. */
  async #fetchKeys() {
    try {
      await this.wipingWhenAccessEnds(() => this.#parts.wallet.fetchKeys());
    } catch (failure) {
      if (!(failure instanceof Refused || failure instanceof Unreachable)) throw failure;
      console.warn("Syncstead: the keys for licences cannot be fetched: %s", failure.message);
    }
  }

  /** @param {string[]} aggregates */
  #reportResync(aggregates) {
    return this.#report(aggregates.map((aggregate) => ({ type: "resync", aggregate })));
  }

  /** @param {Change[]} changes */
  async #report(changes) {
    if (changes.length) this.#parts.tabs.tell({ changes });
    if (this.#onChange) for (const change of changes) await this.#onChange(change);
  }
}

/**
 * @param {import("./store.js").Reading} reading
 * @param {Copy} copy
 * @returns {Promise<import("./access.js").Records>}
 */
export function recordsOf(reading, copy) {
  return reading.derived(copy, (entities) => ({ entities, ownerAttribute: copy.ownerAttribute }));
}
