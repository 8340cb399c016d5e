// "Try a device": runs the browser replica with the token that the server has put into the page.

import { Replica, ReplicaError, Unreachable, Wiped } from "./replica/index.js";

const COPY_NAME = "dashboard-trial";
const BUNDLE = { id: "sample-bundle", content: "A sample bundle." };
const LOOK_EVERY_MS = 500;
const SERVER_PATIENCE_MS = 10_000;
const UNREACHABLE = "Syncstead cannot be reached.";
const timeFormat = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });
const byId = (id) => document.getElementById(id);

// A page has one trial at most: choosing someone else loads it again.
let replica, url, token, connector, license;
// Null while the device is offline.
let following = null;
let aheadMs = 0;
let shownPullAt;
let holdsNews = true;
let lastAction = Promise.resolve();

const clock = () => Date.now() + aheadMs;

async function begin(device) {
  ({ token, connector } = device.dataset);
  delete device.dataset.token;
  url = new URL(device.dataset.url, location.href);
  addEventListener("pagehide", () => {
    navigator.sendBeacon(byId("ending").action, new URLSearchParams(new FormData(byId("ending"))));
  });
  device.querySelector("h2").focus({ preventScroll: true });
  byId("check").addEventListener("submit", (event) => {
    event.preventDefault();
    inTurn(check);
  });
  device.addEventListener("click", ({ target }) => {
    const button = target.closest("[data-act]");
    if (button) inTurn(() => ACTIONS[button.dataset.act](button));
  });
  const name = `${COPY_NAME} ${device.dataset.tokenId}`;
  replica = await Replica.open({ url, token, name, clock });
  device.querySelector("syncstead-freshness").replica = replica;
  await eraseOnLeaving(name);
  await switchNetwork();
  byId("controls").hidden = false;
  setInterval(() => showCopy().catch(showTrouble), LOOK_EVERY_MS);
}

// One at a time, so that no request is still on its way once the page says "Offline".
function inTurn(action) {
  lastAction = lastAction.then(action).catch(showTrouble);
}

// The copy in IndexedDB

async function databasesNamed(part) {
  return (await indexedDB.databases()).map(({ name }) => name).filter((name) => name.includes(part));
}

// A page that is going has no time for the transaction of `wipe()`. A deletion outlives the page.
async function eraseOnLeaving(name) {
  const [database] = await databasesNamed(name);
  // Held until the page is gone, which tells other tabs that this copy is no leftover.
  navigator.locks.request(database, () => new Promise(() => {}));
  addEventListener("pagehide", () => {
    replica.close();
    indexedDB.deleteDatabase(database);
  });
}

// A browser that crashed, or was killed, has told the page nothing.
async function eraseLeftovers() {
  for (const database of await databasesNamed(COPY_NAME)) {
    navigator.locks.request(database, () => indexedDB.deleteDatabase(database));
  }
}

// What can be done

async function switchNetwork() {
  if (following) {
    following.stop.abort();
    await following.ended;
    following = null;
    byId("trouble").hidden = true;
  } else {
    const stop = new AbortController();
    const ended = replica.follow(() => (holdsNews = true), { signal: stop.signal, onError: showTrouble });
    following = { stop, ended: ended.catch(showTrouble) };
  }
  const state = following ? "online" : "offline";
  for (const part of all("[data-when]")) part.hidden = part.dataset.when !== state;
  for (const control of all("[data-needs]")) control.disabled = control.dataset.needs !== state;
}

function letTimePass(button) {
  aheadMs += button.value * 60_000;
}

function example({ dataset }) {
  for (const name of ["resource", "action", "attributes"]) byId(`check-${name}`).value = dataset[name];
  return check();
}

async function check() {
  const [resource, action] = [byId("check-resource").value, byId("check-action").value];
  const attributes = objectIn(byId("check-attributes").value.trim() || "{}");
  byId("check-attributes").setAttribute("aria-invalid", !attributes);
  byId("bad-json").hidden = Boolean(attributes);
  byId("answers").hidden = true;
  if (!attributes) return;
  show("device-answer", inWords(await replica.explain(resource, action, attributes)));
  show("server-answer", following ? ["neutral", "being asked", ""] : ["neutral", "not asked", "The device is offline."]);
  byId("answers").hidden = false;
  if (following) show("server-answer", await askServer({ resource, action, attributes }));
  byId("answers").scrollIntoView({ block: "nearest" });
}

async function askServer(question) {
  const response = await fetch(new URL("sync/v1/check", url), {
    method: "POST",
    headers: { "Authorization": `Bearer ${token}`, "Content-Type": "application/json" },
    body: JSON.stringify(question),
    credentials: "omit",
    signal: AbortSignal.timeout(SERVER_PATIENCE_MS),
  }).catch(() => null);
  const answer = await response?.json().catch(() => null);
  if (answer && response.ok) return inWords(answer);
  return ["warning", "no answer", answer?.error?.message ?? UNREACHABLE];
}

function getLicense() {
  return showLicenseOutcome("No licence was given", async () => {
    license = await replica.requestLicense(BUNDLE.id, await sha256Of(BUNDLE.content));
    document.querySelector("[data-act=openBundle]").disabled = false;
    return ["info", "The device has a licence", "Go offline, if you like, and open the bundle."];
  });
}

function openBundle() {
  return showLicenseOutcome("The bundle stays closed", async () => {
    const gates = await replica.mount(license, await sha256Of(BUNDLE.content));
    const listed = Object.entries(gates).map(([name, value]) => `${name}: ${value}`);
    return ["ok", following ? "The bundle is open" : "The bundle is open, offline", listed.join("\n")];
  });
}

const ACTIONS = { switchNetwork, letTimePass, example, getLicense, openBundle };

// What is shown

const inWords = ({ allowed, reason }) => (allowed ? ["ok", "allowed", reason] : ["critical", "denied", reason]);

function show(id, [tone, verdict, reason]) {
  const notice = Object.assign(byId(id), { className: `notice ${tone}`, hidden: false });
  notice.querySelector("[data-verdict]").textContent = verdict;
  notice.querySelector("[data-reason]").textContent = reason;
}

async function showLicenseOutcome(failure, attempt) {
  try {
    show("license", await attempt());
  } catch (error) {
    if (!(error instanceof ReplicaError)) throw error;
    show("license", ["critical", failure, error instanceof Unreachable ? UNREACHABLE : error.message]);
  }
}

function showTrouble(error) {
  // The barrier tells of this.
  if (error instanceof Wiped) return;
  const goesOn = `${UNREACHABLE} The device answers from its copy, and keeps trying.`;
  write(byId("trouble").querySelector(".notice-text"), error instanceof Unreachable ? goesOn : error.message);
  byId("trouble").hidden = false;
}

async function showCopy() {
  const { level, lastPullAt } = await replica.freshness();
  write(byId("level"), level);
  write(byId("last-pull"), lastPullAt ? timeFormat.format(lastPullAt) : "None yet");
  write(byId("clock"), timeFormat.format(clock()));
  const hasPulled = lastPullAt?.getTime() !== shownPullAt;
  shownPullAt = lastPullAt?.getTime();
  if (hasPulled) byId("trouble").hidden = true;
  if (hasPulled || holdsNews) await showHoldings();
}

async function showHoldings() {
  holdsNews = false;
  const live = (type) => replica.list(`${connector}.${type}`, { stale: false });
  const memberships = (await live("membership")).map(({ attributes }) => attributes);
  const named = (type, attribute, describe) => {
    const ids = new Set(memberships.flatMap((one) => (Array.isArray(one[attribute]) ? one[attribute] : [])).map(String));
    return [...ids].map(async (id) => {
      const held = await replica.get(`${connector}.${type}`, id);
      return held ? describe(held) : `${id} (not held)`;
    });
  };
  const flags = new Set((await live("feature_flag")).flatMap(({ attributes }) => attributes.flag ?? []).map(String));
  const lines = {
    statuses: memberships.map(({ status }) => status ?? "No status"),
    roles: named("role", "roleIds", (role) => role.displayName),
    units: named("org_unit_tree", "orgUnitIds", (unit) => `${unit.displayName} (${unit.attributes.ltreePath ?? "no path"})`),
    flags: [...flags].map(async (name) => `${name}: ${asJson(await replica.flag(name))}`),
  };
  for (const [id, held] of Object.entries(lines)) write(byId(`held-${id}`), (await Promise.all(held)).join("\n") || "None");
}

// Only a change, or a selection would be lost and a screen reader would repeat itself.
function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

// The replica keeps a long number as a BigInt, which JSON.stringify refuses.
const asJson = (value) => JSON.stringify(value, (_, part) => (typeof part === "bigint" ? `${part}` : part));

function objectIn(text) {
  try {
    const value = JSON.parse(text);
    return typeof value === "object" && !Array.isArray(value) ? value : null;
  } catch {
    return null;
  }
}

async function sha256Of(text) {
  const digest = await crypto.subtle.digest("SHA-256", new TextEncoder().encode(text));
  return Array.from(new Uint8Array(digest), (byte) => byte.toString(16).padStart(2, "0")).join("");
}

if (isSecureContext) {
  on("htmx:afterSwap", ({ target }) => target.id === "trial" && byId("device") && inTurn(() => begin(byId("device"))));
  // Where storage is refused there is nothing to erase, and a trial says so when it begins.
  eraseLeftovers().catch(() => {});
}
on("DOMContentLoaded", () => (byId(isSecureContext ? "trial" : "insecure").hidden = false));
