// Verifying a licence, which is a compact JWS, with nothing but the workspace's public keys.

import { isObject } from "./entities.js";
import { InvalidLicense } from "./errors.js";
import { asText } from "./instants.js";

/**
 * @typedef {{
 *   tenantId: string, sub: string, bundleId: string, bundleSha256: string, iat: number, exp: number,
 *   settings: Record<string, boolean>,
 * }} Claims
 */
/** @typedef {{tenantId: string, subject: string | null, bundleSha256: string, now: number}} Expected */
/** @typedef {JsonWebKey & {kid: string}} Key */

const ALGORITHM = "ES256";
const ECDSA = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };

/**
 * Gives its claims, or rejects with InvalidLicense.
 * @param {string} text
 * @param {Key[]} keys
 * @param {Expected} expected
 */
export async function verify(text, keys, expected) {
  const { header, claims, signature } = partsOf(text);
  if (header.alg !== ALGORITHM) {
    throw new InvalidLicense("wrong_algorithm", `The licence is not signed with ${ALGORITHM}.`);
  }
  const key = keys.find(({ kid }) => kid === header.kid);
  if (key && !(await isSignedBy(key, text.slice(0, text.lastIndexOf(".")), signature))) {
    throw new InvalidLicense("bad_signature", "The licence's signature does not match its text.");
  }
  if (!isWhole(claims)) throw malformed();
  // Another workspace's key is unknown, and so in time is that of an expired licence. These causes
  // are the more useful ones, and a refusal needs no signature to back it.
  checkClaims(claims, expected);
  if (!key) {
    const message = "The licence's signing key is not among the workspace's. If it is new, pull.";
    throw new InvalidLicense("unknown_key", message);
  }
  return claims;
}

/**
 * Unverified.
 * @param {string} text
 */
export const claimsOf = (text) => partsOf(text).claims;

/** @param {Claims} claims */
function isWhole({ tenantId, sub, bundleId, bundleSha256, iat, exp, settings }) {
  const areTexts = [tenantId, sub, bundleId, bundleSha256].every((one) => typeof one === "string");
  return areTexts && [iat, exp].every(Number.isInteger) && isObject(settings);
}

/**
 * @param {Claims} claims
 * @param {Expected} expected
 */
function checkClaims(claims, expected) {
  if (claims.tenantId !== expected.tenantId) {
    throw new InvalidLicense("wrong_workspace", "The licence is from another workspace.");
  }
  if (claims.sub !== expected.subject) {
    throw new InvalidLicense("wrong_subject", "The licence is for another subject.");
  }
  if (claims.bundleSha256 !== expected.bundleSha256.toLowerCase()) {
    throw new InvalidLicense("wrong_bundle", "The licence is for a bundle with another SHA-256.");
  }
  if (claims.exp * 1000 <= expected.now) {
    throw new InvalidLicense("expired", `The licence expired at ${asText(Math.max(0, claims.exp * 1000))}.`);
  }
}

/** @param {string} text */
function partsOf(text) {
  try {
    const parts = text.split(".").map(decoded);
    const utf8 = new TextDecoder("utf-8", { fatal: true });
    const [header, claims] = parts.slice(0, 2).map((part) => JSON.parse(utf8.decode(part)));
    if (parts.length === 3 && isObject(header) && isObject(claims)) {
      return { header, claims: /** @type {Claims} */ (claims), signature: parts[2] };
    }
  } catch {
    // It is not base64url, UTF-8 or JSON.
  }
  throw malformed();
}

/**
 * Only the one spelling of these bytes, so that no altered text passes for the licence.
 * @param {string} part
 */
function decoded(part) {
  const bytes = atob(part.replaceAll("-", "+").replaceAll("_", "/"));
  const spelt = btoa(bytes).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
  if (spelt !== part) throw malformed();
  return Uint8Array.from(bytes, (byte) => byte.charCodeAt(0));
}

const malformed = () => new InvalidLicense("malformed", "This is no licence, or it is damaged.");

/**
 * @param {Key} key
 * @param {string} message
 * @param {BufferSource} signature
 */
async function isSignedBy(key, message, signature) {
  const publicKey = await crypto.subtle.importKey("jwk", key, ECDSA, false, ["verify"]);
  return crypto.subtle.verify(ECDSA, publicKey, signature, new TextEncoder().encode(message));
}
