// What every form does in the browser: confirm, show that it is busy, show its refusal, and mark
// results that its fields have outdated. That it acts only once is the server's doing.
// It builds on `all`, `on` and `tell` from dashboard.js.
"use strict";

// By then the visitor has most likely stopped the request, of which a page is not told.
const LONGEST_BUSY_MS = 60_000;
// For each result, the fields that it was asked for with.
const askedWith = new WeakMap();
let hasTyped = false;

function confirmFirst(event) {
  const { target: form, submitter } = event;
  const question = submitter?.dataset.confirm;
  if (!question || form.dataset.confirmed) return;
  event.preventDefault();
  event.stopPropagation();
  const dialog = document.getElementById("confirmation");
  dialog.querySelector("p").textContent = question;
  dialog.querySelector("[value=yes]").textContent = submitter.textContent.trim();
  dialog.returnValue = "";
  dialog.onclose = () => {
    if (dialog.returnValue !== "yes") return;
    form.dataset.confirmed = "yes";
    form.requestSubmit(submitter);
    delete form.dataset.confirmed;
  };
  dialog.showModal();
}

// The second half of a double click may land on a dialog, or on the next page, that the first opened.
function ignoreSecondClick(event) {
  const button = event.target.closest("button");
  const sends = button?.type === "submit" && ["post", "dialog"].includes(button.form?.method);
  if (sends && event.detail > 1) event.preventDefault();
}

// Not by disabling the button, whose name and value would then not be sent.
function showBusy({ target: form, submitter }) {
  if (form.method !== "post" || !submitter) return;
  submitter.setAttribute("aria-busy", "true");
  setTimeout(() => submitter.removeAttribute("aria-busy"), LONGEST_BUSY_MS);
}

// The server keeps the answer, but a reload would take away the only key to it.
function noteSent(event) {
  const { target: form, submitter, defaultPrevented } = event;
  const { once, csrf_token: token } = form.elements;
  if (defaultPrevented || !once || form.closest(".sidebar, .alone")) return;
  const address = submitter?.getAttribute("formaction") ?? form.getAttribute("action") ?? location.href;
  sessionStorage.sent = JSON.stringify({ address, token: token.value, once: once.value });
}

function offerMissedAnswer() {
  const sent = JSON.parse(sessionStorage.sent ?? "null");
  const offer = document.getElementById("missed-answer");
  delete sessionStorage.sent;
  // The answer itself arrives as a navigation, and has then cleared the note.
  if (!sent || !offer || performance.getEntriesByType("navigation")[0].type === "navigate") return;
  const form = Object.assign(document.createElement("form"), { method: "post", action: sent.address });
  const fields = { csrf_token: sent.token, answer_to: sent.once, next: location.pathname + location.search };
  for (const [name, value] of Object.entries(fields)) {
    form.append(Object.assign(document.createElement("input"), { type: "hidden", name, value }));
  }
  offer.append(form);
  offer.querySelector("button").onclick = () => form.submit();
  offer.hidden = false;
}

function endBusy(root) {
  for (const button of all("[aria-busy]", root)) button.removeAttribute("aria-busy");
}

function showRefusal(root) {
  const field = root.querySelector(":is(.field, .check):has(.field-error) :is(input, select, textarea)");
  const shown = (element) => element.checkVisibility();
  const refusal = all("[role=alert]:not(#toast, .save-bar *), .field-error", root).find(shown);
  field?.focus({ preventScroll: true });
  refusal?.scrollIntoView({ block: "center" });
}

function fieldsOf(result) {
  const form = document.getElementById(result.dataset.result) ?? result.closest("form");
  const bearing = [...form.elements].filter((field) => field.matches("input, select, textarea")
    && field.type !== "hidden" && !field.closest("[data-no-bearing]"));
  return JSON.stringify(bearing.map((field) => [field.name, field.value, field.checked]));
}

function markOutdatedResults() {
  for (const result of all("[data-result]")) {
    const [mark, content] = result.children;
    if (!askedWith.has(result)) askedWith.set(result, fieldsOf(result));
    mark.hidden = !content.children.length || askedWith.get(result) === fieldsOf(result);
  }
}

function beginResult({ detail: { requestConfig, target } }) {
  const result = target.parentElement;
  if (!result?.matches("[data-result]") || result.contains(requestConfig.elt)) return;
  askedWith.set(result, fieldsOf(result));
  target.replaceChildren();
  // If these still stand, the answer brings them again.
  const judged = result.closest("form[hx-post]") ?? result;
  for (const error of all(".field-error", judged)) error.remove();
  for (const field of all("[aria-invalid]", judged)) field.removeAttribute("aria-invalid");
  markOutdatedResults();
}

// A file that is too large would be sent whole before the server could refuse it.
function checkFileSize({ target }) {
  const { maxBytes, tooLarge } = target.dataset;
  if (!maxBytes) return;
  target.setCustomValidity(target.files[0]?.size > Number(maxBytes) ? tooLarge : "");
  target.reportValidity();
}

// A request in the background that finds the login ended would leave the page, and what is typed.
function stayWithTypedForm(event) {
  const { xhr } = event.detail;
  const login = document.querySelector("[data-remedy=log_in]")?.dataset.open;
  if (!hasTyped || !login || !xhr.getResponseHeader("HX-Redirect")?.startsWith(login)) return;
  event.preventDefault();
  tell("Your login has ended. What you typed is still here.", "log_in");
}

document.addEventListener("click", ignoreSecondClick, { capture: true });
document.addEventListener("submit", confirmFirst, { capture: true });
on("submit", showBusy);
on("submit", noteSent);
on("DOMContentLoaded", offerMissedAnswer);
on("keydown", ({ key }) => key === "Escape" && endBusy(document));
on("change", checkFileSize);
on("input", ({ target }) => (hasTyped ||= target.form?.method === "post"));
on("htmx:beforeOnLoad", stayWithTypedForm);
on("htmx:configRequest", ({ detail }) => {
  // A trial is meant to happen each time it is asked for.
  if (!detail.elt.matches("form")) delete detail.parameters.once;
});
on("htmx:beforeRequest", beginResult);
on("htmx:afterRequest", ({ detail: { requestConfig, xhr } }) => {
  if (!xhr.getResponseHeader("HX-Redirect")) endBusy(requestConfig.elt);
});
on("htmx:afterSwap", ({ target }) => {
  if (target.matches("form, [data-result] > *")) showRefusal(target);
});
on("DOMContentLoaded", () => showRefusal(document));
for (const name of ["DOMContentLoaded", "input", "htmx:afterSwap"]) on(name, markOutdatedResults);
// A page that Back restores from memory would show the past, and its forms may have acted.
addEventListener("pageshow", ({ persisted }) => persisted && location.reload());
