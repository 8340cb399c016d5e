// A subscription's groups: those that are ticked among a search's results outlast the next search.
// It builds on `all` and `on` from dashboard.js.
"use strict";

// Not at the click, which would move the results under the pointer.
function keepTicked() {
  for (const box of all("#found-groups :checked")) document.getElementById("chosen-groups").append(box.closest(".check"));
}

// With two boxes for one group, unticking one of them would do nothing.
function dropRepeats() {
  const listed = new Map(all("#chosen-groups input").map((box) => [box.value, box]));
  for (const box of all("#found-groups input")) {
    if (!listed.has(box.value)) continue;
    box.checked = listed.get(box.value).checked;
    listed.get(box.value).closest(".check").remove();
  }
}

on("htmx:beforeSwap", ({ detail }) => detail.shouldSwap && keepTicked());
on("htmx:afterSwap", dropRepeats);
// Enter would send the whole form, without the group that is being looked for.
on("keydown", (event) => {
  if (event.key === "Enter" && event.target.id === "group-name") event.preventDefault();
});
