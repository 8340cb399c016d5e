// <syncstead-freshness>: a banner while the copy is old, and a barrier once access has ended.

import { lastOpened } from "./replica.js";

const NAME = "syncstead-freshness";
// Asking costs no transaction, and a copy ages without any event.
const LOOK_EVERY_MS = 500;

/**
 * By state. A child with that `slot` replaces the words.
 * @type {Record<string, string>}
 */
const BANNERS = {
  warning: "Access data is over 15 minutes old. Recent changes may be missing.",
  outdated: "Access data is over an hour old. Connect to bring it up to date.",
  critical: "Access data is over a day old, or the clock was set back. Connect to bring it up to date.",
  source: "The server's access data is behind its source. Recent changes may be missing.",
  never: "Access data has not been loaded yet.",
  unreadable: "Access data cannot be read from this browser's storage.",
};
/** @type {Record<string, string>} */
const BARRIERS = {
  workspace_suspended: "This workspace is suspended. Ask its administrator.",
  membership_suspended: "Your membership is suspended. Ask your administrator.",
  profile_suspended: "This account is suspended or closed. Ask your administrator.",
  token_revoked: "This device's access has ended. Sign in again.",
};

const STYLE = `
  :host { display: block; }
  :host([hidden]) { display: none; }
  [part=banner] { padding: .6em 1em; border-left: .3em solid #8b93a5; background: #eef0f4; color: #171b26; }
  [part=banner]:not(:has(slot)) { padding: 0; border: 0; }
  :host([level=warning]) [part=banner] { border-color: #e6bf17; background: #fff3b0; color: #4d3900; }
  :host([level=outdated]) [part=banner] { border-color: #f0821e; background: #ffd9b3; color: #632a02; }
  :host([level=critical]) [part=banner] { border-color: #c5221c; background: #ffd2cf; color: #7d120d; }
  [part=barrier] { max-width: min(26em, 100% - 5em); padding: 1.5em; border: 0; border-top: .3em solid #c5221c; border-radius: .4em; background: #fff; color: #171b26; }
  [part=barrier]::backdrop { background: #2b303c; }
`;

// A worker, or a server that renders pages, has no elements.
if (globalThis.customElements && !customElements.get(NAME)) {
  customElements.define(NAME, class extends HTMLElement {
    #banner = part("div", "banner", "status");
    #barrier = part("dialog", "barrier", "alertdialog");
    #timer = 0;

    constructor() {
      super();
      // A style element would be refused under a strict content security policy.
      const sheet = new CSSStyleSheet();
      sheet.replaceSync(STYLE);
      const root = this.attachShadow({ mode: "open" });
      root.adoptedStyleSheets = [sheet];
      root.append(this.#banner, this.#barrier);
      this.#barrier.setAttribute("aria-label", "Access has ended");
      this.#barrier.setAttribute("closedby", "none");
      // Where `closedby` is unknown, Escape still closes it.
      this.#barrier.addEventListener("close", () => this.#look());
    }

    connectedCallback() {
      this.#timer = setInterval(() => this.#look(), LOOK_EVERY_MS);
      this.#look();
    }

    disconnectedCallback() {
      clearInterval(this.#timer);
      this.#barrier.close();
    }

    async #look() {
      // Read from the element, not kept by a setter, so that it may be set before this is defined.
      const replica = /** @type {{replica?: typeof lastOpened}} */ (this).replica ?? lastOpened;
      const { level, words } = await stateOf(replica);
      if (!this.isConnected) return;
      if (this.getAttribute("level") !== level) this.setAttribute("level", level);
      const isBlocked = level === "blocked";
      say(this.#banner, isBlocked ? "" : words, BANNERS);
      say(this.#barrier, isBlocked ? words : "", BARRIERS);
      if (isBlocked && !this.#barrier.open) this.#barrier.showModal();
      if (!isBlocked && this.#barrier.open) this.#barrier.close();
    }
  });
}

/** @param {typeof lastOpened} replica */
async function stateOf(replica) {
  if (!replica) return { level: "never", words: "" };
  const freshness = await replica.freshness().catch(() => null);
  if (!freshness) return { level: "critical", words: "unreadable" };
  const { level, ownLevel, wiped } = freshness;
  if (wiped) return { level: "blocked", words: wiped };
  if (level === "fresh") return { level, words: "" };
  // The server has its own thresholds, and connecting would not help.
  return { level, words: level === ownLevel ? level : "source" };
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} name
 * @param {string} role
 */
function part(tag, name, role) {
  const element = document.createElement(tag);
  element.setAttribute("part", name);
  element.setAttribute("role", role);
  return element;
}

/**
 * Only when the words change, or a screen reader would repeat them.
 * @param {HTMLElement} element
 * @param {string} name
 * @param {Record<string, string>} texts
 */
function say(element, name, texts) {
  if ((element.querySelector("slot")?.name ?? "") === name) return;
  const slot = Object.assign(document.createElement("slot"), { name, textContent: texts[name] });
  element.replaceChildren(...(name ? [slot] : []));
}
