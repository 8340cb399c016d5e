// Run from the checkout's top, with --config.
import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["**/vendor/", ".venv/", "build/", "dist/"] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.browser },
    linterOptions: { reportUnusedDisableDirectives: "error" },
    rules: {
      "eqeqeq": "error",
      "no-var": "error",
      "prefer-const": "error",
    },
  },
  {
    // The dashboard's scripts share what htmx and dashboard.js define.
    files: ["static/*.js"],
    languageOptions: { globals: { htmx: "readonly", all: "readonly", on: "readonly", tell: "readonly" } },
    rules: { "no-redeclare": ["error", { builtinGlobals: false }] },
  },
  {
    files: ["static/replica/*.js"],
    rules: { "max-len": ["error", { code: 120, ignoreTemplateLiterals: true }], "no-shadow": "error" },
  },
];
