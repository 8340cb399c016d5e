// What the server cannot do: local times, copying, shortcuts, refreshing, and telling of failed requests.
"use strict";

const exactFormat = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "long" });
const UNITS = [["day", 86400, 2], ["hour", 3600, 1], ["minute", 60, 1], ["second", 1, 0]];
// Relative times follow the server's clock, whatever this computer's says.
const answeredAt = performance.timeOrigin + performance.getEntriesByType("navigation")[0].responseStart;
const clockSkew = Date.parse(document.documentElement.dataset.now) - answeredAt;
let pointerIsDown = false;
let unfolded = [];

const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const on = (name, listener) => document.addEventListener(name, listener);

// The same wording as `relative_time` on the server.
function relative(seconds) {
  const distance = Math.abs(seconds);
  if (distance < 5) return seconds > 1 ? "in a moment" : "just now";
  const [unit, size] = UNITS.find(([, size, least]) => distance >= size * least);
  const count = Math.floor(distance / size);
  const span = `${count.toLocaleString("en")} ${unit}${count === 1 ? "" : "s"}`;
  return seconds > 0 ? `in ${span}` : `${span} ago`;
}

function upcoming(seconds) {
  return seconds > 1 ? relative(seconds) : "due now";
}

function countdown(seconds) {
  const left = Math.max(0, Math.ceil(seconds));
  return `in ${Math.floor(left / 60)}:${String(left % 60).padStart(2, "0")} min`;
}

function showTimes() {
  for (const time of all("time[data-show]")) {
    const instant = new Date(time.dateTime);
    time.title ||= exactFormat.format(instant);
    const ahead = (instant - Date.now() - clockSkew) / 1000;
    const text = time.dataset.show === "exact"
      ? exactFormat.format(instant)
      : { relative, countdown, upcoming }[time.dataset.show](ahead);
    if (time.textContent !== text) time.textContent = text;
  }
}

function labelCells() {
  for (const table of all(".table table")) {
    const names = all("thead th", table).map((th) => (th.matches(".actions") ? "" : th.textContent));
    for (const cell of all("tbody td:not(:first-child, [colspan])", table)) {
      if (names[cell.cellIndex]) cell.dataset.label = names[cell.cellIndex].trim();
    }
  }
}

function markPresets() {
  for (const preset of all("[data-fill]")) {
    const field = document.getElementById(preset.dataset.fill);
    preset.setAttribute("aria-pressed", field.value.trim() === preset.value);
  }
}

function fill(preset) {
  const field = document.getElementById(preset.dataset.fill);
  field.value = preset.value;
  field.dispatchEvent(new Event("input", { bubbles: true }));
}

// The server knows no visitor's time zone, so a page that takes one offers the browser's.
function offerOwnZone() {
  const { timeZone } = exactFormat.resolvedOptions();
  for (const preset of all("[data-own-zone]")) {
    const isKnown = [...document.getElementById(preset.dataset.fill).options].some(({ value }) => value === timeZone);
    Object.assign(preset, { value: timeZone, textContent: `Use my time zone, ${timeZone}`, hidden: !isKnown || timeZone === "UTC" });
  }
}
on("DOMContentLoaded", offerOwnZone);

// On an upload's preview, a column that is chosen as the id or the like is no attribute.
function offerOtherColumns({ target }) {
  if (!target.matches("#file-columns select")) return;
  const chosen = all("select", target.form).map((select) => select.value);
  for (const box of all("[data-column]")) box.hidden = chosen.includes(box.dataset.column);
}
on("change", offerOtherColumns);
on("change", ({ target }) => {
  if (target.matches("#file-layout select")) target.form.requestSubmit();
  if (target.matches("select#resource_type")) {
    for (const field of all("#new-type")) field.hidden = target.value !== "";
  }
});

// The field that has the key as its shortcut, or else the menu's link to the page with that field.
function followShortcut(event) {
  const { key, target, metaKey, ctrlKey, altKey } = event;
  // Some keyboards need AltGr for the key, which is reported as Ctrl and Alt together.
  if (metaKey || ctrlKey !== altKey || target.closest("input, select, textarea, dialog")) return;
  const owner = all("[aria-keyshortcuts]").findLast((one) => one.getAttribute("aria-keyshortcuts") === key);
  if (!owner) return;
  event.preventDefault();
  if (owner.matches("a")) {
    sessionStorage.typedAhead = "";
    return owner.click();
  }
  owner.focus();
  owner.select();
}

// People type on while that page loads. It gets what they typed on this one.
function typeAhead(event) {
  const { key, metaKey, ctrlKey, altKey } = event;
  if (metaKey || ctrlKey !== altKey || (key.length > 1 && key !== "Backspace")) return;
  event.preventDefault();
  const typed = sessionStorage.typedAhead;
  sessionStorage.typedAhead = key === "Backspace" ? typed.slice(0, -1) : typed + key;
}

function takeTypedAhead() {
  const typed = sessionStorage.typedAhead;
  const field = document.querySelector("input[aria-keyshortcuts]");
  sessionStorage.removeItem("typedAhead");
  if (!typed || !field) return;
  field.value = typed + field.value;
  field.focus();
  field.dispatchEvent(new Event("input", { bubbles: true }));
}

const isOnItsWay = ({ target }) => "typedAhead" in sessionStorage && !target.closest("input, select, textarea");
on("keydown", (event) => (isOnItsWay(event) ? typeAhead(event) : followShortcut(event)));
window.addEventListener("pageshow", takeTypedAhead);

// A drawing that is larger than its frame opens at the page's own group.
function centreDrawing() {
  const frame = document.querySelector(".nesting");
  const own = frame?.querySelector("[aria-current]").parentElement;
  if (own) frame.scrollLeft = own.x.baseVal.value - (frame.clientWidth - own.width.baseVal.value) / 2;
}
on("DOMContentLoaded", centreDrawing);

async function copy(button) {
  const source = button.parentElement.querySelector("code, pre");
  const label = button.querySelector("span");
  try {
    await navigator.clipboard.writeText(source.textContent);
    label.textContent = "Copied";
  } catch {
    // Browsers keep the clipboard from pages served over plain HTTP.
    getSelection().selectAllChildren(source);
    label.textContent = document.execCommand("copy") ? "Copied" : "Selected";
  }
  setTimeout(() => (label.textContent = "Copy"), 2000);
}

function tell(message, remedy) {
  const toast = document.getElementById("toast");
  toast.querySelector(".notice-text").textContent = message;
  toast.hidden = !message;
  for (const button of all("[data-remedy]", toast)) button.hidden = button.dataset.remedy !== remedy;
}

// A refresh must not pull the page from under someone who is clicking, selecting, confirming or sending.
function isBeingUsed(region) {
  const selection = getSelection();
  return pointerIsDown || document.querySelector("dialog[open]") || region.querySelector("[aria-busy]")
    || (!selection.isCollapsed && region.contains(selection.anchorNode));
}

function holdRefresh(event) {
  const region = event.detail.requestConfig.elt;
  if (region.matches("[data-live]") && (document.hidden || isBeingUsed(region))) event.preventDefault();
}

on("click", ({ target }) => {
  const within = (selector) => target.closest(selector);
  if (within("[data-copy]")) copy(within("[data-copy]"));
  else if (within("[data-fill]")) fill(within("[data-fill]"));
  else if (within("[data-open]")) open(within("[data-open]").dataset.open);
  else if (within("#toast [data-close]")) tell("");
  else if (within("time[data-show]") && !within("a, summary")) {
    target.dataset.show = target.dataset.show === "exact" ? "relative" : "exact";
    showTimes();
  }
});
on("input", markPresets);
on("pointerdown", () => (pointerIsDown = true));
for (const name of ["pointerup", "pointercancel", "contextmenu"]) on(name, () => (pointerIsDown = false));
on("visibilitychange", () => all("[data-live]").forEach((region) => htmx.trigger(region, "refresh")));

on("htmx:beforeRequest", holdRefresh);
on("htmx:beforeSwap", (event) => {
  holdRefresh(event);
  unfolded = all("details[id][open]").map((details) => details.id);
});
on("htmx:afterSwap", () => unfolded.forEach((id) => document.getElementById(id)?.setAttribute("open", "")));
on("htmx:afterRequest", ({ detail }) => {
  const fromRefresh = detail.requestConfig.elt.matches("[data-live]");
  const toast = document.getElementById("toast");
  // A refresh that works clears only the complaint of one that did not.
  if (!detail.successful) toast.dataset.fromRefresh = fromRefresh;
  else if (!fromRefresh || toast.dataset.fromRefresh === "true") tell("");
});
on("htmx:sendError", () => tell("Syncstead cannot be reached, so this page may be out of date."));
on("htmx:responseError", ({ detail: { xhr } }) => {
  const isOurs = xhr.getResponseHeader("Content-Type")?.startsWith("text/plain");
  const message = isOurs ? xhr.responseText : `The request failed with status ${xhr.status}. Try again.`;
  tell(message, xhr.getResponseHeader("Syncstead-Remedy"));
});
for (const name of ["DOMContentLoaded", "htmx:afterSwap"]) {
  on(name, () => [showTimes, labelCells, markPresets].forEach((step) => step()));
}
setInterval(showTimes, 1000);
