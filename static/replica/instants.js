// ISO 8601 times, read as Python reads them. `Date.parse` would guess, use the device's time zone,
// and round to milliseconds.

const DATE = String.raw`(?<year>\d{4})(?:(?<dash>-?)(?:(?<month>\d\d)\k<dash>(?<day>\d\d)|W(?<week>\d\d)(?:\k<dash>(?<weekday>\d))?))`;
const CLOCK = String.raw`(?<hour>[01]\d|2[0-3])(?:(?<colon>:?)(?<minute>[0-5]\d)(?:\k<colon>(?<second>[0-5]\d)(?:[.,](?<fraction>\d+))?)?)?`;
const OFFSET = String.raw`(?<sign>[+-])(?<offsetHour>[01]\d|2[0-3])(?:(?<offsetColon>:?)(?<offsetMinute>[0-5]\d)(?:\k<offsetColon>(?<offsetSecond>[0-5]\d))?)?`;
const ISO_8601 = new RegExp(`^${DATE}(?:[Tt _]${CLOCK}(?: ?(?:Z|${OFFSET}))?)?$`);
const DAY_MS = 86_400_000;

/**
 * Microseconds since 1970, or null if it is no time. Without an offset it is in UTC.
 * @param {string} text
 */
export function microsecondsOf(text) {
  const parts = ISO_8601.exec(text)?.groups;
  const date = parts && (parts.week ? dateInWeek(parts) : dateInMonth(parts));
  if (!parts || !date || parts.year === "0000" || date.getUTCFullYear() > 9999) return null;
  const offset = secondsOf(parts.offsetHour, parts.offsetMinute, parts.offsetSecond);
  const clock = secondsOf(parts.hour, parts.minute, parts.second);
  const seconds = date.getTime() / 1000 + clock + (parts.sign === "-" ? offset : -offset);
  return BigInt(seconds) * 1_000_000n + BigInt((parts.fraction ?? "").padEnd(6, "0").slice(0, 6));
}

/**
 * To the second, as conditions and messages have it.
 * @param {number} milliseconds
 */
export const asText = (milliseconds) => new Date(milliseconds).toISOString().replace(/\.\d+/, "");

/**
 * Oldest first. Those of one instant keep their order.
 * @param {import("./entities.js").Entity[]} entities
 */
export function inOrderOfUpdate(entities) {
  return entities
    .map((entity) => ({ entity, at: microsecondsOf(entity.updatedAt) ?? 0n }))
    .sort((one, other) => Number(one.at - other.at))
    .map(({ entity }) => entity);
}

function secondsOf(hours = "0", minutes = "0", seconds = "0") {
  return 3600 * Number(hours) + 60 * Number(minutes) + Number(seconds);
}

/** @param {Record<string, string>} parts */
function dateInMonth({ year, month, day }) {
  const date = new Date(0);
  // `Date.UTC` would take the year 26 for 1926.
  date.setUTCFullYear(Number(year), Number(month) - 1, Number(day));
  return date.getUTCMonth() === Number(month) - 1 ? date : null;
}

/**
 * A week belongs to the year of its Thursday, so the first week is that of January 4th.
 * @param {Record<string, string>} parts
 */
function dateInWeek({ year, week, weekday = "1" }) {
  const fourth = new Date(`${year}-01-04T00:00:00Z`);
  const sunday = fourth.getTime() + (7 * (Number(week) - 1) - (fourth.getUTCDay() || 7)) * DAY_MS;
  const isInYear = new Date(sunday + 4 * DAY_MS).getUTCFullYear() === Number(year);
  return isInYear && /[1-7]/.test(weekday) ? new Date(sunday + Number(weekday) * DAY_MS) : null;
}
