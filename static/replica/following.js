// Pulls when the event stream says to, and now and then in any case.
//
// Of the tabs with one token, only the holder of a lock reads the stream. Each pulls on the timer
// all the same, since a phone may put the holder to sleep.

import { Refused, ReplicaError, UnknownAggregate, Unreachable, Wiped } from "./errors.js";
import { Puller } from "./puller.js";

const FIRST_PAUSE_MS = 500;
const LONGEST_PAUSE_MS = 30_000;
const LONGEST_RETRY_AFTER_MS = 120_000;

class BackOff {
  #ceiling = FIRST_PAUSE_MS;

  /**
   * Random, so that replicas which lost the server together do not return together.
   * @param {unknown} error
   */
  pauseAfter(error) {
    const pause = (this.#ceiling * (1 + Math.random())) / 2;
    this.#ceiling = Math.min(2 * this.#ceiling, LONGEST_PAUSE_MS);
    const asked = error instanceof Unreachable ? error.retryAfter * 1000 : 0;
    return Math.max(pause, Math.min(asked, LONGEST_RETRY_AFTER_MS));
  }
}

/**
 * @param {number} milliseconds
 * @param {AbortSignal} signal Ends it sooner.
 * @returns {Promise<void>}
 */
function sleep(milliseconds, signal) {
  return new Promise((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      signal.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, milliseconds);
    signal.addEventListener("abort", wake);
    if (signal.aborted) wake();
  });
}

export class Follower {
  #parts;
  #pullEveryMs;
  #onError;
  #ended = new AbortController();
  #stop;
  #puller;
  // Aborting the first wakes the pulling. Aborting the second starts the stream afresh.
  #news = new AbortController();
  #line = new AbortController();
  /** @type {Set<string>} */
  #changed = new Set();
  #pullAllAt = 0;
  #notBefore = 0;
  #isSuspended = false;

  /**
   * @param {import("./puller.js").Parts} parts
   * @param {AbortSignal} stop
   * @param {number} pullEvery In seconds.
   * @param {(error: ReplicaError) => void} onError
   */
  constructor(parts, stop, pullEvery, onError) {
    this.#parts = parts;
    this.#pullEveryMs = pullEvery * 1000;
    this.#onError = onError;
    this.#stop = AbortSignal.any([stop, this.#ended.signal]);
    this.#puller = new Puller(parts, null, this.#stop);
  }

  /**
   * @param {string} lockName
   * @param {((change: import("./puller.js").Change) => unknown) | null | undefined} onChange
   */
  async run(lockName, onChange) {
    const signal = this.#stop;
    if (signal.aborted) return;
    this.#parts.tabs.listen(({ changes, revoked }) => {
      if (revoked) this.#note("resync");
      // Apart from the pull, which a listener's mistake must not end for every tab.
      if (onChange) changes?.forEach((change) => queueMicrotask(() => onChange(change)));
    }, signal);
    globalThis.addEventListener("online", () => this.#startAfresh(), { signal });
    navigator.locks.request(lockName, { signal }, () => this.#listen()).catch((error) => {
      if (!signal.aborted) this.#onError(new ReplicaError(`The event stream cannot be followed: ${error}`));
    });
    try {
      await this.#keepPulling();
    } finally {
      this.#ended.abort();
    }
  }

  async #keepPulling() {
    let backOff = new BackOff();
    while (!this.#stop.aborted) {
      this.#news = new AbortController();
      try {
        if (this.#isSuspended) {
          this.#isSuspended = false;
          await this.#puller.end("workspace_suspended");
        }
        if (performance.now() >= this.#notBefore && (await this.#pullWhatIsDue())) backOff = new BackOff();
      } catch (error) {
        if (this.#stop.aborted) return;
        if (!(error instanceof ReplicaError) || isFinal(error)) throw error;
        if (!(error instanceof UnknownAggregate)) {
          this.#notBefore = performance.now() + backOff.pauseAfter(error);
          this.#pullAllAt = 0;
        }
        this.#onError(error);
      }
      const dueAt = Math.max(this.#notBefore, this.#changed.size ? 0 : this.#pullAllAt);
      await sleep(dueAt - performance.now(), AbortSignal.any([this.#stop, this.#news.signal]));
    }
  }

  async #pullWhatIsDue() {
    const { store, choices } = this.#parts;
    const changed = [...this.#changed].filter((name) => choices.aggregates?.includes(name) ?? true);
    this.#changed.clear();
    const held = await store.read((reading) => reading.copies);
    if (performance.now() >= this.#pullAllAt || changed.some((name) => !held.has(name))) {
      this.#pullAllAt = performance.now() + this.#pullEveryMs;
      await this.#puller.pullAll();
      return true;
    }
    if (changed.length) await this.#puller.pull(changed);
    return changed.length > 0;
  }

  async #listen() {
    let backOff = new BackOff();
    while (!this.#stop.aborted) {
      this.#line = new AbortController();
      const signal = AbortSignal.any([this.#stop, this.#line.signal]);
      let failure;
      try {
        for await (const { name, aggregate } of this.#parts.server.events(signal)) {
          backOff = new BackOff();
          this.#note(name, aggregate);
        }
      } catch (error) {
        failure = error;
      }
      // A pull finds out why it ended, and stands in for it where streams cannot pass.
      this.#note("resync");
      await sleep(backOff.pauseAfter(failure), signal);
    }
  }

  /**
   * @param {string} event
   * @param {string} [aggregate]
   */
  #note(event, aggregate) {
    if (event === "change" && aggregate) {
      this.#changed.add(aggregate);
    } else {
      this.#pullAllAt = 0;
      this.#isSuspended ||= event === "suspended";
    }
    this.#news.abort();
  }

  /** The network is back: a stream from before is dead, and there is no reason left to wait. */
  #startAfresh() {
    this.#notBefore = 0;
    this.#line.abort();
    this.#note("resync");
  }
}

/**
 * Suspensions end, and a deleted aggregate leaves the offer. A token stays as it is.
 * @param {ReplicaError} error
 */
function isFinal(error) {
  if (error instanceof Wiped) return error.reason === "token_revoked";
  return error instanceof Refused && error.status === 403;
}
