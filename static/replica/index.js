// Syncstead in the browser. Importing this also defines the element <syncstead-freshness>.

import "./banner.js";

export * from "./errors.js";
export { Replica } from "./replica.js";
