// How far a copy can be trusted: the worse of the server's word and the time since it was heard.

/** @typedef {"fresh" | "warning" | "outdated" | "critical" | "never"} Level */
/**
 * @typedef {object} Freshness
 * @property {Level} level The worse of the next two.
 * @property {Level} serverLevel How the mirror stood against its upstream, at the last pull.
 * @property {Level} ownLevel By the time since the last pull.
 * @property {Date | null} lastPullAt
 */

/**
 * From best to worst.
 * @type {Level[]}
 */
const LEVELS = ["fresh", "warning", "outdated", "critical", "never"];
const MINUTE_MS = 60_000;
const THRESHOLDS_MS = [15 * MINUTE_MS, 60 * MINUTE_MS, 24 * 60 * MINUTE_MS];
const CLOCK_SLACK_MS = MINUTE_MS;

/**
 * Of the worst among these copies.
 * @param {import("./store.js").Copy[]} copies
 * @param {number} now
 * @returns {Freshness}
 */
export function freshnessOf(copies, now) {
  const times = copies.flatMap((copy) => copy.pulledAt ?? []);
  if (!copies.length || times.length < copies.length) {
    return { level: "never", serverLevel: "never", ownLevel: "never", lastPullAt: null };
  }
  const ownLevel = worst(times.map((pulledAt) => levelAfter(now - pulledAt)));
  // An aggregate that has had no record yet, such as flags that nobody uses, ages nothing.
  const serverLevel = worst(copies.filter((copy) => !copy.isUnused).map((copy) => copy.serverLevel));
  const lastPullAt = new Date(Math.min(...times));
  return { level: worst([ownLevel, serverLevel]), serverLevel, ownLevel, lastPullAt };
}

/** @param {number} milliseconds */
function levelAfter(milliseconds) {
  // Setting the clock back must not make an old copy fresh.
  if (!(milliseconds >= -CLOCK_SLACK_MS)) return "critical";
  return LEVELS[THRESHOLDS_MS.filter((threshold) => milliseconds > threshold).length];
}

/** @param {(string | null)[]} levels */
function worst(levels) {
  const known = levels.map((level) => LEVELS.find((one) => one === level) ?? "critical");
  return LEVELS.findLast((level) => known.includes(level)) ?? "never";
}
