// What the copy and the rules both read from a resource, as the feed gives it.

/**
 * A token with `fields` gets these keys, and only those others that it is granted.
 * @typedef {{
 *   id: string, externalId: string, resourceType: string, staleSince: string | null,
 *   updatedAt: string, attributes: Record<string, any>, profile?: Record<string, any>,
 *   displayName?: string, email?: string | null, withheld?: string[],
 * }} Entity
 */

/**
 * Ids are text, and a whole number stands for its digits.
 * @param {unknown} value
 */
export function asId(value) {
  const isId = typeof value === "string" || typeof value === "bigint" || Number.isSafeInteger(value);
  return isId ? String(value) : null;
}

/**
 * @param {unknown} value
 * @returns {value is Record<string, any>}
 */
export function isObject(value) {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** @param {Entity} entity */
export const userIdOf = (entity) => asId(entity.attributes.userId);

/** @param {Entity} entity */
export const isLive = (entity) => entity.staleSince === null;

/** @param {Entity} entity */
const statusOf = ({ attributes: { status } }) => (typeof status === "string" ? status.toLowerCase() : "");

/** @param {Entity} entity */
export const isActive = (entity) => isLive(entity) && statusOf(entity) === "active";

/**
 * Whatever is no letter may surround the word, so that no stray character lifts a denial.
 * @param {Entity} entity
 * @param {string[]} words
 */
export function hasDenyingStatus(entity, ...words) {
  return words.includes(/^[^a-z]*([a-z]+)[^a-z]*$/.exec(statusOf(entity))?.[1] ?? "");
}

/**
 * @param {Entity} entity
 * @param {string} attribute
 * @returns {any[]}
 */
export function listIn(entity, attribute) {
  const value = entity.attributes[attribute];
  return Array.isArray(value) ? value : [];
}

/**
 * By code points, as on the server. JavaScript's own order puts emoji before some letters.
 * @param {Entity} one
 * @param {Entity} other
 */
export function byExternalId({ externalId: one }, { externalId: other }) {
  let index = 0;
  while (index < one.length && one[index] === other[index]) index += 1;
  return (one.codePointAt(index) ?? -1) - (other.codePointAt(index) ?? -1);
}
