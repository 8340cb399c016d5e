// What a subject may do, translated from the Python client's access.py, which the server runs too.
// tests/policy/cases.json holds all three to one answer.

import { UNKNOWN, Undecidable, holds } from "./conditions.js";
import { asId, hasDenyingStatus, isActive, isLive, isObject, listIn, userIdOf } from "./entities.js";
import { asText, inOrderOfUpdate } from "./instants.js";

/** @typedef {import("./entities.js").Entity} Entity */
/** @typedef {{allowed: boolean, reason: string}} Decision */
/**
 * What a token sees of one aggregate: live and stale records, in order of external id.
 * @typedef {{entities: Entity[], ownerAttribute: string | null}} Records
 */

export const MEMBERSHIP = "membership";
export const PROFILE = "profile";
export const FLAG = "feature_flag";
const ROLE = "role";
const ORG_UNITS = "org_unit_tree";
const USUAL_SLUG = "tenant";

/** Why access ends. */
export const CAUSES = {
  token_revoked: "The token has been revoked, has expired or is not known",
  workspace_suspended: "The workspace is suspended",
  membership_suspended: "The subject's membership is suspended",
  profile_suspended: "The subject's profile is suspended or closed",
};

// The settings whose meaning is known, each with the value that allows less.
const FORBIDDING = new Map([["offlineEnabled", false], ["aiTutorEnabled", false], ["mfaRequired", true]]);
const DEFAULT_GATES = { offlineEnabled: true, aiTutorEnabled: false, mfaRequired: false };

/**
 * By resource type, those among `names` that checks and flags read. Those that can end all access
 * come first.
 * @param {string[]} names
 * @param {string | undefined} slug
 */
export function accessAggregates(names, slug) {
  for (const tellingType of [MEMBERSHIP, FLAG]) {
    const found = names.filter((name) => name.endsWith(`.${tellingType}`));
    if (found.length) slug ??= found.length === 1 ? found[0].split(".")[0] : USUAL_SLUG;
  }
  const types = [MEMBERSHIP, PROFILE, ROLE, ORG_UNITS, FLAG];
  const offered = types.filter((kind) => slug && names.includes(`${slug}.${kind}`));
  return new Map(offered.map((kind) => [kind, `${slug}.${kind}`]));
}

/**
 * @param {Entity} membership
 * @param {string | null} subject
 */
export function suspends(membership, subject) {
  const isOwn = subject !== null && userIdOf(membership) === subject;
  return isOwn && isLive(membership) && hasDenyingStatus(membership, "suspended");
}

/** The subject's own profile records, or else the workspace's, which name no user. */
export class Profile {
  /**
   * @param {Records | undefined} profiles
   * @param {string | null} subject
   */
  constructor(profiles, subject) {
    const found = profiles && subject !== null ? profilesOf(profiles, subject) : [];
    const live = inOrderOfUpdate(found.filter(isLive));
    this.exists = found.length > 0;
    this.isStale = found.length > 0 && live.length === 0;
    this.isSuspended = live.some((one) => hasDenyingStatus(one, "suspended", "closed"));
    this.settings = settingsOf(live);
  }

  get refusal() {
    if (this.isSuspended) return `${CAUSES.profile_suspended}.`;
    return this.isStale ? "The profile is stale." : null;
  }

  /**
   * A licence's settings, less what this profile is known to forbid by now.
   * @param {Record<string, boolean>} signed
   * @returns {Record<string, boolean>}
   */
  gates(signed) {
    /** @type {Record<string, boolean>} */
    const current = this.exists ? { ...DEFAULT_GATES, ...this.settings } : {};
    const forbidden = [...FORBIDDING].filter(([name, no]) => current[name] === no);
    return { ...DEFAULT_GATES, ...signed, ...Object.fromEntries(forbidden) };
  }
}

export class Access {
  #tenantId;
  #needsFreshCopy;
  #permissions;
  #hidesPermissions;
  #paths;
  #user;

  /**
   * @param {Map<string, Records>} records By resource type.
   * @param {string} tenantId
   * @param {string | null} subject
   */
  constructor(records, tenantId, subject) {
    const everyones = records.get(MEMBERSHIP)?.entities ?? [];
    const memberships = everyones.filter((one) => subject !== null && userIdOf(one) === subject);
    const active = memberships.filter(isActive);
    const [roleIds, unitIds] = [listed(active, "roleIds"), listed(active, "orgUnitIds")];
    const [liveRoles, units] = [liveById(records.get(ROLE)), liveById(records.get(ORG_UNITS))];
    const roles = roleIds.flatMap((roleId) => liveRoles.get(roleId) ?? []);
    this.profile = new Profile(records.get(PROFILE), subject);
    /** Why every check is denied, if it is. */
    this.refusal = refusalOf(subject, memberships, active, this.profile);
    this.#tenantId = tenantId;
    this.#needsFreshCopy = this.profile.settings.offlineEnabled === false;
    this.#permissions = permissionsOf(roles);
    this.#hidesPermissions = roles.some((role) => role.withheld?.length);
    this.#paths = pathsOf(units);
    this.#user = {
      id: subject,
      role_ids: among(roleIds, liveRoles),
      org_unit_ids: records.has(ORG_UNITS) ? among(unitIds, units) : unitIds,
      org_unit_paths: unitIds.map((unitId) => this.#paths.get(unitId) ?? UNKNOWN),
    };
  }

  /**
   * @param {string} resource
   * @param {string} action
   * @param {object} attributes
   * @param {number} now
   * @param {boolean} isFresh
   * @returns {Decision}
   */
  decide(resource, action, attributes, now, isFresh) {
    if (this.refusal) return denied(this.refusal);
    if (this.#needsFreshCopy && !isFresh) {
      return denied("The copy is no longer fresh, and offlineEnabled is false.");
    }
    const ctx = { tenant_id: this.#tenantId, user: this.#user, time: asText(now) };
    const facts = { values: { ctx, resource: attributes }, orgUnitPaths: this.#paths };
    let reason = this.#hidesPermissions
      ? "The token's fields leave out attributes.permissions."
      : "No live role of the subject has this permission.";
    for (const { roleId, condition } of this.#permissions.get(keyOf(resource, action)) ?? []) {
      try {
        if (condition === null || holds(condition, facts)) {
          return { allowed: true, reason: `The role ${roleId} allows it.` };
        }
        reason = `The condition in the role ${roleId} does not hold.`;
      } catch (doubt) {
        if (!(doubt instanceof Undecidable)) throw doubt;
        reason = `The condition in the role ${roleId} cannot be decided: ${doubt.message}.`;
      }
    }
    return denied(reason);
  }
}

/** @param {string} reason */
export const denied = (reason) => ({ allowed: false, reason });

/**
 * @param {string | null} subject
 * @param {Entity[]} memberships
 * @param {Entity[]} active
 * @param {Profile} profile
 */
function refusalOf(subject, memberships, active, profile) {
  if (subject === null) return "The token has no subject.";
  if (memberships.some((one) => suspends(one, subject))) return `${CAUSES.membership_suspended}.`;
  if (!active.length && !profile.isSuspended) return "The subject has no live, active membership.";
  return profile.refusal;
}

/**
 * @param {Records} profiles
 * @param {string} subject
 */
function profilesOf({ entities, ownerAttribute }, subject) {
  if (ownerAttribute) return entities;
  const nobodys = entities.filter((one) => userIdOf(one) === null);
  const byUser = entities.filter((one) => userIdOf(one) === subject);
  const byId = nobodys.filter((one) => one.externalId === subject);
  return [byUser, byId].find((found) => found.length) ?? nobodys;
}

/**
 * The booleans, of which the latest counts. A known setting forbids if any profile says so, or
 * gives it a value such as the text "false".
 * @param {Entity[]} profiles
 * @returns {Record<string, boolean>}
 */
function settingsOf(profiles) {
  const every = profiles.map((one) => one.attributes.settings).filter(isObject);
  const pairs = every.flatMap((given) => Object.entries(given));
  const settings = Object.fromEntries(pairs.filter(([, value]) => typeof value === "boolean"));
  for (const [name, value] of pairs) {
    const forbidding = FORBIDDING.get(name);
    if (forbidding !== undefined && value !== !forbidding) settings[name] = forbidding;
  }
  return settings;
}

/** @param {Records | undefined} records */
function liveById(records) {
  return new Map(records?.entities.filter(isLive).map((entity) => [entity.externalId, entity]));
}

/**
 * @param {Map<string, Entity>} units
 * @returns {Map<string, string>}
 */
function pathsOf(units) {
  const withPaths = [...units.values()].filter((one) => typeof one.attributes.ltreePath === "string");
  return new Map(withPaths.map((unit) => [unit.externalId, unit.attributes.ltreePath]));
}

/**
 * @param {Entity[]} memberships
 * @param {string} attribute
 */
function listed(memberships, attribute) {
  const items = memberships.flatMap((membership) => listIn(membership, attribute));
  return [...new Set(items.flatMap((item) => asId(item) || []))];
}

/**
 * @param {string[]} ids
 * @param {Map<string, Entity>} live
 */
const among = (ids, live) => ids.map((id) => (live.has(id) ? id : UNKNOWN));

/**
 * @param {string} resource
 * @param {string} action
 */
const keyOf = (resource, action) => JSON.stringify([resource, action]);

/**
 * By resource and action: each role that grants it, with its condition.
 * @param {Entity[]} roles
 */
function permissionsOf(roles) {
  /** @type {Map<string, {roleId: string, condition: unknown}[]>} */
  const granted = new Map();
  for (const role of roles) {
    for (const { resource, action, condition = null } of listIn(role, "permissions").filter(isObject)) {
      if (typeof resource !== "string" || typeof action !== "string") continue;
      const key = keyOf(resource, action);
      granted.set(key, [...(granted.get(key) ?? []), { roleId: role.externalId, condition }]);
    }
  }
  return granted;
}
