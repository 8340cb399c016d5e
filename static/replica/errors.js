// What a replica rejects with. No message holds the token.

import { CAUSES } from "./access.js";

/** @typedef {keyof typeof CAUSES} WipeReason */

/** The base of the others. Each names itself, since a minifier renames classes. */
export class ReplicaError extends Error {
  name = "ReplicaError";
}

/** No usable answer came, and a later try may work. The copy is as it was. */
export class Unreachable extends ReplicaError {
  name = "Unreachable";

  /**
   * @param {string} message
   * @param {number} retryAfter In seconds.
   */
  constructor(message, retryAfter = 0) {
    super(message);
    this.retryAfter = retryAfter;
  }
}

/** Syncstead answered with an error, and would again. */
export class Refused extends ReplicaError {
  name = "Refused";

  /**
   * @param {string} message
   * @param {number} status
   * @param {string} code
   */
  constructor(message, status, code) {
    super(message);
    this.status = status;
    this.code = code;
  }
}

/** Access has ended, and the replica has erased its copy. */
export class Wiped extends ReplicaError {
  name = "Wiped";

  /** @param {WipeReason} reason */
  constructor(reason) {
    super(`${CAUSES[reason]}, so the replica has been wiped.`);
    this.reason = reason;
  }
}

/** The browser did not store or read the copy. Nothing of a failed write is kept. */
export class StorageError extends ReplicaError {
  name = "StorageError";

  /** @param {unknown} cause */
  constructor(cause) {
    const isFull = cause instanceof Error && cause.name === "QuotaExceededError";
    const message = isFull
      ? "The disk, or this site's share of it, is full. The copy stays as it was until there is room."
      : `The browser does not let this site use IndexedDB. Allow it to store data. (${cause})`;
    super(message, { cause });
    /** @type {"full" | "refused"} */
    this.reason = isFull ? "full" : "refused";
  }
}

/** The licence does not open this bundle here. */
export class InvalidLicense extends ReplicaError {
  name = "InvalidLicense";

  /**
   * @param {string} reason A word for programs.
   * @param {string} message
   */
  constructor(reason, message) {
    super(message);
    this.reason = reason;
  }
}

/** The replica was told to keep an aggregate that the server does not offer to its token. */
export class UnknownAggregate extends ReplicaError {
  name = "UnknownAggregate";
}

/** The token's `fields` leave out a list that may make someone a member. */
export class MembersUnknown extends ReplicaError {
  name = "MembersUnknown";
}

/** The replica was to leave out the inactive, and its copy does not say who they are. */
export class ActiveUnknown extends ReplicaError {
  name = "ActiveUnknown";
}
