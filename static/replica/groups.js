// Who is in a group, by the server's rules.
//
// A stale resource is in no group and has no members. A group's own `members` list counts if it has
// one; otherwise its users' `groups` lists do. An id in `members` is of the type that `memberTypes`
// gives it. Without one, it names a user if there is one, else a group.

import { asId, isLive, isObject, listIn } from "./entities.js";
import { ActiveUnknown, MembersUnknown } from "./errors.js";

/** @typedef {import("./entities.js").Entity} Entity */
/** @typedef {{connector?: string, transitive?: boolean, includeInactive?: boolean}} Question */

const KINDS = ["user", "group"];

/**
 * @param {import("./store.js").Reading} reading
 * @param {string} memberId
 * @param {string} groupId
 * @param {Question} question
 */
export async function isMember(reading, memberId, groupId, question) {
  const slug = question.connector ?? soleConnectorWithGroups([...reading.copies.keys()]);
  const [users, groups] = KINDS.map((kind) => reading.copies.get(`${slug}.${kind}`));
  if (!slug || !groups?.served || (users && !users.served)) return false;
  const findUser = users && ((/** @type {string} */ id) => reading.entity(users, id));
  const directory = new Directory(await reading.derived(groups, indexOf), findUser);
  const user = await findUser?.(memberId);
  if (!(await directory.groupsOf(memberId, user, question.transitive ?? false)).has(groupId)) {
    directory.requireWholeLists(memberId, user, groupId);
    return false;
  }
  if (question.includeInactive ?? true) return true;
  const doubt = `The replica cannot tell whether ${memberId} is inactive`;
  if (!users) throw new ActiveUnknown(`${doubt}: it does not follow ${slug}.user.`);
  // A member that is no user is a nested group.
  if (user && user.profile?.active === undefined) {
    throw new ActiveUnknown(
      `${doubt}: its copy of ${slug}.user lacks profile.active. Use a token whose fields include` +
        " that, and pull from a server that has profiles.",
    );
  }
  return user?.profile?.active !== false;
}

/** @param {string[]} aggregates */
function soleConnectorWithGroups(aggregates) {
  const slugs = aggregates.filter((name) => name.endsWith(".group")).map((name) => name.split(".")[0]);
  if (slugs.length > 1) {
    throw new TypeError(`Name the connector: ${slugs.sort().join(" and ")} each have groups.`);
  }
  return slugs.at(0);
}

/** @param {Entity[]} groups */
function indexOf(groups) {
  /** @type {Map<unknown, Entity[]>} */
  const listing = new Map();
  for (const group of groups.filter(isLive)) {
    for (const memberId of listIn(group, "members")) {
      if (!listing.get(memberId)?.push(group)) listing.set(memberId, [group]);
    }
  }
  return { byId: new Map(groups.map((group) => [group.externalId, group])), listing };
}

class Directory {
  #groups;
  #findUser;

  /**
   * @param {ReturnType<typeof indexOf>} groups
   * @param {((id: string) => Promise<Entity | undefined>) | undefined} findUser If it keeps users.
   */
  constructor(groups, findUser) {
    this.#groups = groups;
    this.#findUser = findUser;
  }

  /**
   * Of the user with that id if there is one, else of the group.
   * @param {string} memberId
   * @param {Entity | undefined} user
   * @param {boolean} transitive
   */
  async groupsOf(memberId, user, transitive) {
    const member = user ?? this.#groups.byId.get(memberId);
    // A replica that keeps no users can only take the groups' word.
    if (member ? !isLive(member) : this.#findUser) return new Set();
    const isGroup = member && !user;
    // Without the users, a group's id may be a user's too, who must not pass for that group.
    const listing = await this.#listing(memberId, isGroup && this.#findUser ? "group" : "user");
    const claimed = (user ? listIn(user, "groups") : []).filter((id) => takesClaims(this.#groups.byId.get(id)));
    const found = new Set([...listing, ...claimed]);
    // The loop also visits what it adds to the set.
    for (const groupId of transitive ? found : []) {
      for (const further of await this.#listing(groupId, "group")) found.add(further);
    }
    if (isGroup) found.delete(memberId);
    return found;
  }

  /**
   * A user's own `groups` matter only if some group has no list of members.
   * @param {string} memberId
   * @param {Entity | undefined} user
   * @param {string} groupId
   */
  requireWholeLists(memberId, user, groupId) {
    const group = this.#groups.byId.get(groupId);
    const claimsCount = user?.withheld && [...this.#groups.byId.values()].some(takesClaims);
    const lacking = [group, claimsCount ? user : undefined].find((one) => one?.withheld && isLive(one));
    if (lacking) {
      throw new MembersUnknown(
        `The replica cannot tell whether ${memberId} is in ${groupId}. Use a token whose fields` +
          ` include ${lacking.withheld?.[0]}.`,
      );
    }
  }

  /**
   * The groups whose `members` has that id as a user, or as a group.
   * @param {string} memberId
   * @param {string} kind
   */
  async #listing(memberId, kind) {
    const listing = this.#groups.listing.get(memberId) ?? [];
    const isUser = listing.length && (kind === "user" || (await this.#findUser?.(memberId)));
    const unlessSaid = isUser ? ["user"] : KINDS;
    const meant = listing.filter((group) => (kindsSaid(group, memberId) ?? unlessSaid).includes(kind));
    return meant.map((group) => group.externalId);
  }
}

/** @param {Entity | undefined} group */
const takesClaims = (group) => group && isLive(group) && !Array.isArray(group.attributes.members);

/**
 * What the group's `memberTypes` says that this member is, if anything.
 * @param {Entity} group
 * @param {string} memberId
 */
function kindsSaid({ attributes: { memberTypes } }, memberId) {
  if (!isObject(memberTypes)) return null;
  const named = KINDS.filter((kind) => {
    return Array.isArray(memberTypes[kind]) && memberTypes[kind].some((id) => asId(id) === memberId);
  });
  if (named.length) return named;
  return KINDS.includes(memberTypes.others) ? [memberTypes.others] : null;
}
