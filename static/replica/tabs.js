// News between the replicas that share one copy, in this tab and in others.

/**
 * `writing` says that what was read from the copy no longer counts. `wiping` says that it is being
 * erased, and `revoked` that a token which has ended has erased it.
 * @typedef {{writing?: true, wiping?: true, revoked?: true, changes?: import("./puller.js").Change[]}} News
 */

/**
 * A channel would reach these too, but only after the caller's next read.
 * @type {Set<Tabs>}
 */
const inThisTab = new Set();
const THIS_TAB = Math.random();

export class Tabs {
  #channel;
  /** @type {Set<(news: News) => void>} */
  #listeners = new Set();

  /** @param {string} name The copy's. */
  constructor(name) {
    this.name = name;
    this.#channel = new BroadcastChannel(name);
    this.#channel.onmessage = ({ data }) => data.from !== THIS_TAB && this.#hear(data.news);
    inThisTab.add(this);
  }

  /**
   * To all of them, this one included.
   * @param {News} news
   */
  tell(news) {
    if (inThisTab.has(this)) this.#channel.postMessage({ from: THIS_TAB, news });
    for (const other of inThisTab) if (other.name === this.name) other.#hear(news);
  }

  /**
   * @param {(news: News) => void} listener
   * @param {AbortSignal} until
   */
  listen(listener, until) {
    this.#listeners.add(listener);
    until.addEventListener("abort", () => this.#listeners.delete(listener));
  }

  close() {
    inThisTab.delete(this);
    this.#channel.close();
  }

  /** @param {News} news */
  #hear(news) {
    for (const listener of this.#listeners) listener(news);
  }
}
