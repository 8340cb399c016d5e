// The public keys, and the licences that are in use, which follow the profile's settings.

import { Refused, Unreachable } from "./errors.js";
import { claimsOf, verify } from "./licenses.js";

/**
 * @typedef {object} Notes
 * @property {import("./licenses.js").Key[]} keys
 * @property {Record<string, string>} licenses Each one in use, and the one that now stands for it.
 */
/**
 * @typedef {{
 *   type: "license", bundleId: string, bundleSha256: string, changed: string[], license: string | null,
 * }} Report
 */

export class Wallet {
  #server;
  #store;
  #choices;

  /**
   * @param {import("./server.js").Server} server
   * @param {import("./store.js").Store} store
   * @param {import("./puller.js").Choices} choices
   */
  constructor(server, store, choices) {
    this.#server = server;
    this.#store = store;
    this.#choices = choices;
  }

  /**
   * @param {string} bundleId
   * @param {string} bundleSha256
   */
  async request(bundleId, bundleSha256) {
    const text = await this.#issued(bundleId, bundleSha256);
    await this.remember(text);
    return text;
  }

  /**
   * @param {string} bundleId
   * @param {string} bundleSha256
   */
  async #issued(bundleId, bundleSha256) {
    const text = await this.#server.newLicense(bundleId, bundleSha256, this.#choices.accessConnector);
    // It may be signed with a key that is newer than the last pull.
    await this.fetchKeys();
    return text;
  }

  async fetchKeys() {
    const keys = await this.#server.keys();
    await this.#store.changeNotes((notes) => ({ ...notes, keys }));
  }

  /**
   * @param {string} text
   * @param {Notes} notes
   * @param {import("./licenses.js").Expected} expected
   */
  async settingsOf(text, { keys, licenses }, expected) {
    let claims = await verify(text, keys, expected);
    if ((licenses[text] ?? text) !== text) claims = await verify(licenses[text], keys, expected);
    return claims.settings;
  }

  /** @param {string} text */
  remember(text) {
    return this.#change((held) => ({ ...held, [text]: held[text] ?? text }));
  }

  /**
   * Gives a report of each bundle whose licence differs from these settings.
   * @param {Notes} notes
   * @param {Record<string, boolean>} settings
   * @returns {AsyncGenerator<Report>}
   */
  async *renewOutdated(notes, settings) {
    /** @type {Map<string, {bundleId: string, bundleSha256: string, texts: string[], names: string[]}>} */
    const outdated = new Map();
    for (const [text, current] of Object.entries(this.#unexpired(notes.licenses))) {
      const { bundleId, bundleSha256, settings: signed } = claimsOf(current);
      const names = Object.keys({ ...signed, ...settings }).filter((name) => signed[name] !== settings[name]);
      if (!names.length) continue;
      const bundle = outdated.get(bundleSha256 + bundleId) ?? { bundleId, bundleSha256, texts: [], names: [] };
      outdated.set(bundleSha256 + bundleId, bundle);
      bundle.texts.push(text);
      bundle.names.push(...names);
    }
    for (const { bundleId, bundleSha256, texts, names } of outdated.values()) {
      const license = await this.#replace(texts, bundleId, bundleSha256);
      yield { type: "license", bundleId, bundleSha256, changed: [...new Set(names)].sort(), license };
    }
  }

  /**
   * After a failure they stay outdated, so the next pull tries again.
   * @param {string[]} texts
   * @param {string} bundleId
   * @param {string} bundleSha256
   */
  async #replace(texts, bundleId, bundleSha256) {
    try {
      const fresh = await this.#issued(bundleId, bundleSha256);
      await this.#change((held) => ({ ...held, ...Object.fromEntries(texts.map((text) => [text, fresh])) }));
      return fresh;
    } catch (failure) {
      if (!(failure instanceof Refused || failure instanceof Unreachable)) throw failure;
      console.warn("Syncstead: the licence for %s cannot be issued again: %s", bundleId, failure.message);
      return null;
    }
  }

  /** @param {(held: Notes["licenses"]) => Notes["licenses"]} change */
  #change(change) {
    return this.#store.changeNotes((notes) => ({ ...notes, licenses: change(this.#unexpired(notes.licenses)) }));
  }

  /** @param {Notes["licenses"]} held */
  #unexpired(held) {
    const now = this.#choices.clock();
    return Object.fromEntries(Object.entries(held).filter(([text]) => claimsOf(text).exp * 1000 > now));
  }
}
