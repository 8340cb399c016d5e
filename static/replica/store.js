// The IndexedDB database: one row of state, and the records.
//
// An aggregate has up to two copies: the one that is served, and the one that a snapshot is filling,
// which takes its place with the snapshot's last page. So no reader ever sees half a directory.

import { byExternalId } from "./entities.js";
import { StorageError } from "./errors.js";
import { openDB, unwrap } from "./vendor/idb/index.js";

/** @typedef {import("./entities.js").Entity} Entity */
/** @typedef {import("./errors.js").WipeReason} WipeReason */
/** @typedef {import("./wallet.js").Notes} Notes */
/** @typedef {import("./vendor/idb/index.js").IDBPDatabase} Database */
/** @typedef {import("./vendor/idb/index.js").IDBPObjectStore<unknown, string[], string, any>} Table */
/**
 * @typedef {object} Copy
 * @property {number} id Random, so that a pull which began before a wipe finds no copy with it.
 * @property {string} aggregate
 * @property {string | null} ownerAttribute
 * @property {boolean} served
 * @property {string | null} cursor
 * @property {string | null} serverLevel
 * @property {number | null} pulledAt When a pull last reached the head.
 * @property {boolean} isUnused It has no records, and its source has never synced.
 */
/**
 * `readers` stand for the tokens that were offered just these copies. Any other reads nothing.
 * @typedef {{tenantId: string, subject: string | null, readers: string[]}} Identity
 */
/**
 * @typedef {object} State
 * @property {Identity | null} identity
 * @property {Copy[]} copies
 * @property {Notes} notes
 * @property {{reason: WipeReason, readers: string[]} | null} ending Why it was wiped, and for whom.
 */
/** @typedef {Map<string, {version: string, value: any}>} Derived */
/**
 * @template Result
 * @typedef {(state: State, records: Table, states: Table) => Result | Promise<Result>} Work
 */

const STATE = "state";
const RECORDS = "records";
const ONLY_ROW = 0;
const MOST_READERS = 20;
/** How a browser fails an opening, a transaction or a request whose connection it has closed. */
const CUT_OFF = ["AbortError", "InvalidStateError", "TransactionInactiveError", "UnknownError"];
const MOST_TRIES = 5;

/** @returns {State} */
const emptyState = () => ({ identity: null, copies: [], notes: { keys: [], licenses: {} }, ending: null });

/**
 * A record's key is its copy's id and its external id. A list sorts after every text.
 * @param {Copy} copy
 */
const keysOf = (copy) => IDBKeyRange.bound([copy.id], [copy.id, []]);

/** What one token may read at one moment. Its methods work only until something else is awaited. */
export class Reading {
  #records;
  #derived;

  /**
   * @param {State} state
   * @param {WipeReason | null} wipedFor
   * @param {Table} records
   * @param {Derived} derived
   */
  constructor(state, wipedFor, records, derived) {
    this.identity = state.identity;
    this.notes = state.notes;
    this.wipedFor = wipedFor;
    const servedLast = state.copies.toSorted((one, other) => Number(one.served) - Number(other.served));
    /** By aggregate: the served one, or else the first snapshot so far. */
    this.copies = new Map(servedLast.map((copy) => [copy.aggregate, copy]));
    /** By aggregate: the snapshot under way, or else the served one. */
    this.copiesToFill = new Map(servedLast.reverse().map((copy) => [copy.aggregate, copy]));
    this.#records = records;
    this.#derived = derived;
  }

  /**
   * @param {Copy | undefined} copy
   * @param {string} externalId
   * @returns {Promise<Entity | undefined>}
   */
  async entity(copy, externalId) {
    return copy?.served ? this.#records.get([copy.id, externalId]) : undefined;
  }

  /**
   * @param {Copy | undefined} copy
   * @returns {Promise<Entity[]>}
   */
  async entities(copy) {
    return copy?.served ? (await this.#records.getAll(keysOf(copy))).sort(byExternalId) : [];
  }

  /**
   * What `derive` makes of the copy's records, which are read again only once they have changed.
   * Each aggregate has room for one such value.
   * @template Value
   * @param {Copy} copy
   * @param {(entities: Entity[]) => Value} derive
   * @returns {Promise<Value>}
   */
  async derived(copy, derive) {
    const version = `${copy.id} ${copy.served} ${copy.cursor}`;
    let kept = this.#derived.get(copy.aggregate);
    if (kept?.version !== version) {
      kept = { version, value: derive(await this.entities(copy)) };
      this.#derived.set(copy.aggregate, kept);
    }
    return kept.value;
  }
}

export class Store {
  #tabs;
  #reader;
  #closed;
  /** @type {Promise<Database> | null} */
  #database = null;
  /** @type {Derived} */
  #derived = new Map();
  /**
   * Why access has ended, if that could not be stored.
   * @type {WipeReason | null}
   */
  #unstoredEnding = null;
  /** How often any tab has wiped the copy since this one opened it. */
  wipeCount = 0;

  /**
   * @param {import("./tabs.js").Tabs} tabs
   * @param {string} reader A digest that stands for the token, which itself is never stored.
   * @param {AbortSignal} closed
   */
  constructor(tabs, reader, closed) {
    this.#tabs = tabs;
    this.#reader = reader;
    this.#closed = closed;
    closed.addEventListener("abort", () => this.#disconnect());
    tabs.listen(({ wiping }) => {
      if (wiping) this.wipeCount += 1;
    }, closed);
  }

  /**
   * @template Answer
   * @param {(reading: Reading) => Answer | Promise<Answer>} ask
   */
  read(ask) {
    return this.#transact("readonly", (state, records) => {
      const ending = state.ending?.readers.includes(this.#reader) ? state.ending.reason : null;
      const isReadable = this.#isOwn(state) && !this.#unstoredEnding;
      if (!isReadable) this.#derived.clear();
      const readable = isReadable ? state : emptyState();
      return ask(new Reading(readable, this.#unstoredEnding ?? ending, records, this.#derived));
    });
  }

  /**
   * Keeps only what this token is offered. Gives the aggregates that it dropped.
   * @param {import("./server.js").Offer} offer
   */
  async adopt({ tenantId, subject, ownerAttributes }) {
    const dropped = await this.#write((state, records) => {
      const isSame = state.identity?.tenantId === tenantId && state.identity.subject === subject;
      const gone = erase(state, records, (copy) => {
        return !isSame || ownerAttributes.get(copy.aggregate) !== copy.ownerAttribute;
      });
      const added = [...ownerAttributes].filter(([name]) => !state.copies.some((c) => c.aggregate === name));
      state.copies.push(...added.map(([name, ownerAttribute]) => newCopy(name, ownerAttribute)));
      // A tab with a renewed token must not lock out a tab that still has the earlier one.
      const others = isSame && !gone.length && !added.length ? state.identity?.readers : [];
      const readers = [...new Set([...(others ?? []), this.#reader])].slice(-MOST_READERS);
      state.identity = { tenantId, subject, readers };
      if (!isSame) state.notes = emptyState().notes;
      return [...new Set(gone.map((copy) => copy.aggregate))];
    });
    this.#unstoredEnding = null;
    return dropped;
  }

  /** @param {Copy} copy */
  startSnapshot(copy) {
    return this.#write((state, records) => {
      if (!this.#unchanged(state, copy)) return;
      erase(state, records, (other) => other.aggregate === copy.aggregate && !other.served);
      state.copies.push(newCopy(copy.aggregate, copy.ownerAttribute));
    });
  }

  /**
   * In one transaction with its cursor. False if another pull or a wipe came first.
   * @param {Copy} asked
   * @param {import("./server.js").Page} page
   * @param {number} askedAt
   */
  storePage(asked, page, askedAt) {
    return this.#write(async (state, records) => {
      const copy = this.#unchanged(state, asked);
      if (!copy) return false;
      for (const change of page.changes) {
        if (change.type === "delete") plain(records).delete([copy.id, change.externalId]);
        else plain(records).put(change.entity, [copy.id, change.entity.externalId]);
      }
      copy.cursor = page.nextCursor;
      if (page.complete) {
        erase(state, records, (other) => other.aggregate === copy.aggregate && other !== copy);
        const isUnused = page.serverLevel === "never" && !(await records.getKey(keysOf(copy)));
        Object.assign(copy, { served: true, serverLevel: page.serverLevel, pulledAt: askedAt, isUnused });
      }
      return true;
    });
  }

  /**
   * Does nothing if a wipe, or another token, came first.
   * @param {(notes: Notes) => Notes} change
   */
  changeNotes(change) {
    return this.#write((state) => {
      if (this.#isOwn(state)) state.notes = change(state.notes);
    });
  }

  /**
   * Gives the aggregates that were served.
   * @param {WipeReason | null} reason
   */
  async wipe(reason) {
    this.#unstoredEnding = reason;
    this.#tabs.tell({ writing: true, wiping: true });
    // Deleting needs no room, so nothing else may be in this transaction.
    const old = await this.#transact("readwrite", (state, records, states) => {
      this.#tabs.tell({ writing: true });
      plain(records).clear();
      plain(states).clear();
      return state;
    });
    if (reason) await this.#noteEnding(reason, old);
    return old.copies.filter((copy) => copy.served).map((copy) => copy.aggregate);
  }

  /** Once a whole pull has gone through. */
  forgetEnding() {
    return this.#write((state) => {
      if (this.#isOwn(state) && state.ending?.readers.includes(this.#reader)) state.ending = null;
    });
  }

  /**
   * So that the page is still blocked after a reload without the network.
   * @param {WipeReason} reason
   * @param {State} old
   */
  async #noteEnding(reason, { identity, ending }) {
    const isShared = reason !== "token_revoked" && identity?.readers.includes(this.#reader);
    const earlier = ending?.reason === reason ? ending.readers : [];
    const readers = new Set([...earlier, ...((isShared && identity?.readers) || []), this.#reader]);
    try {
      await this.#write((state) => {
        state.ending = { reason, readers: [...readers].slice(-MOST_READERS) };
      });
      this.#unstoredEnding = null;
    } catch (failure) {
      if (!(failure instanceof StorageError)) throw failure;
    }
  }

  /** @param {State} state */
  #isOwn(state) {
    return state.identity?.readers.includes(this.#reader) ?? false;
  }

  /**
   * The stored copy, if it is still the one to fill and stands where it stood.
   * @param {State} state
   * @param {Copy} asked
   */
  #unchanged(state, asked) {
    const copies = state.copies.filter((copy) => copy.aggregate === asked.aggregate);
    const copy = copies.find((one) => !one.served) ?? copies.at(0);
    return this.#isOwn(state) && copy?.id === asked.id && copy.cursor === asked.cursor ? copy : null;
  }

  /**
   * @template Result
   * @param {(state: State, records: Table) => Result | Promise<Result>} change Edits the state.
   */
  #write(change) {
    return this.#transact("readwrite", async (state, records, states) => {
      const before = JSON.stringify(state);
      const result = await change(state, records);
      if (JSON.stringify(state) !== before) {
        // Before the commit, so that no crash can leave another tab with what it read earlier. Its
        // next read waits for this transaction.
        this.#tabs.tell({ writing: true });
        plain(states).put(state, ONLY_ROW);
      }
      return result;
    });
  }

  /**
   * All of it or nothing. Clearing the site's data cuts off whatever is under way, so that is done again
   * on a new connection.
   * @template Result
   * @param {"readonly" | "readwrite"} mode
   * @param {Work<Result>} work
   * @returns {Promise<Result>}
   */
  async #transact(mode, work) {
    for (let triesLeft = MOST_TRIES - 1; ; triesLeft -= 1) {
      this.#closed.throwIfAborted();
      const connection = (this.#database ??= this.#connect());
      try {
        return await this.#transactOnce(await connection, mode, work);
      } catch (error) {
        this.#closed.throwIfAborted();
        if (!(error instanceof DOMException)) throw error;
        const isCutOff = CUT_OFF.includes(error.name);
        if (isCutOff) this.#lose(connection);
        if (!isCutOff || !triesLeft) throw new StorageError(error);
      }
    }
  }

  /**
   * @template Result
   * @param {Database} database
   * @param {"readonly" | "readwrite"} mode
   * @param {Work<Result>} work
   */
  async #transactOnce(database, mode, work) {
    /** @type {IDBTransaction | undefined} */
    let underWay;
    /** @type {unknown} */
    let firstFailure;
    try {
      const transaction = database.transaction([STATE, RECORDS], mode);
      underWay = /** @type {IDBTransaction} */ (unwrap(transaction));
      // One failed request fails all the others, which would hide the cause.
      underWay.addEventListener("error", ({ target }) => {
        firstFailure ??= /** @type {IDBRequest} */ (target).error;
      }, { capture: true });
      const [states, records] = [STATE, RECORDS].map((name) => transaction.objectStore(name));
      const working = states.get(ONLY_ROW).then((state) => work(state ?? emptyState(), records, states));
      return (await Promise.all([working, transaction.done]))[0];
    } catch (error) {
      const cause = underWay?.error ?? firstFailure ?? error;
      try {
        underWay?.abort();
      } catch {
        // It has ended already.
      }
      throw cause;
    }
  }

  #connect() {
    const lose = () => this.#lose(connection);
    const connection = openDatabase(this.#tabs.name, lose);
    connection.catch(() => {
      if (this.#database === connection) this.#database = null;
    });
    return connection;
  }

  /**
   * The site's data has been cleared, or the browser has dropped it, so nothing read from it counts.
   * @param {Promise<Database>} connection
   */
  #lose(connection) {
    if (this.#database === connection) this.#disconnect();
    this.#tabs.tell({ writing: true });
  }

  #disconnect() {
    // A connection that failed has nothing to close, and whoever waited for it has been told.
    this.#database?.then((database) => database.close(), () => {});
    this.#database = null;
    this.#derived.clear();
  }
}

/**
 * @param {string} name
 * @param {() => void} onLost
 */
async function openDatabase(name, onLost) {
  return openDB(name, 1, {
    upgrade(database, _from, _to, transaction) {
      // The opening fails with it, which tells the caller.
      transaction.done.catch(() => {});
      for (const table of [STATE, RECORDS]) database.createObjectStore(table);
    },
    blocking: onLost,
    terminated: onLost,
  });
}

/**
 * Its requests give no promises. Nobody waits for them singly: one that fails aborts the transaction.
 * @param {Table} table
 */
const plain = (table) => /** @type {IDBObjectStore} */ (unwrap(table));

/**
 * @param {string} aggregate
 * @param {string | null} ownerAttribute
 * @returns {Copy}
 */
function newCopy(aggregate, ownerAttribute) {
  const unfilled = { served: false, cursor: null, serverLevel: null, pulledAt: null, isUnused: false };
  return { id: Math.random(), aggregate, ownerAttribute, ...unfilled };
}

/**
 * Gives the copies that it erased.
 * @param {State} state
 * @param {Table} records
 * @param {(copy: Copy) => boolean} isUnwanted
 */
function erase(state, records, isUnwanted) {
  const unwanted = state.copies.filter(isUnwanted);
  for (const copy of unwanted) plain(records).delete(keysOf(copy));
  state.copies = state.copies.filter((copy) => !unwanted.includes(copy));
  return unwanted;
}
