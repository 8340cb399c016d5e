// The Directory's filter builder: adding and removing rows, and marking the fields that are wrong.
// It builds on `all` and `on` from dashboard.js.
"use strict";

function addCondition() {
  const row = document.getElementById("new-condition").content.firstElementChild.cloneNode(true);
  document.getElementById("conditions").append(row);
  row.querySelector("select").focus();
}

function removeCondition(row) {
  row.remove();
  document.querySelector("[data-add-condition]").focus();
  htmx.trigger("#question", "input");
}

// The form is never replaced, so that nothing typed is lost. The results name what is wrong with it.
function markMistakes() {
  for (const field of all("#question [aria-invalid]")) field.removeAttribute("aria-invalid");
  for (const { dataset } of all("#results [data-mistake-in]")) {
    const fields = all("#question [name]").filter((field) => field.name === dataset.mistakeIn);
    fields[dataset.position]?.setAttribute("aria-invalid", "true");
  }
}

// A live region that is itself replaced is not read out.
function announceResults() {
  document.getElementById("announcement").textContent = document.querySelector("#results [data-announce]").textContent;
}

on("click", ({ target }) => {
  if (target.closest("[data-add-condition]")) addCondition();
  else if (target.closest("[data-remove-condition]")) removeCondition(target.closest(".condition"));
});
// Until its answer comes, the results and their exports are those of the last question.
on("input", ({ target }) => {
  if (!target.closest("#question")) return;
  for (const button of all("#results .exports button, #results [data-copy]")) button.disabled = true;
});
on("DOMContentLoaded", markMistakes);
on("htmx:afterSettle", markMistakes);
on("htmx:afterSettle", announceResults);
