// A strict subset of JsonLogic, translated from the Python client's conditions.py.
//
// JsonLogic guesses: a missing value is null, and null is less than 5. Here whatever cannot be
// decided throws `Undecidable`, which no `!` can turn into a yes.

import { asId, isObject } from "./entities.js";
import { microsecondsOf } from "./instants.js";

/**
 * @typedef {object} Facts
 * @property {object} values What `var` reads.
 * @property {Map<string, string>} orgUnitPaths Of the live org units, by external id.
 */
/** @typedef {(facts: Facts, ...rules: any[]) => unknown} Operator */

/** Says why a condition has no answer. */
export class Undecidable extends Error {}

/** Stands in a list for an item whose record is stale or absent. It might have been anything. */
export const UNKNOWN = Symbol("unknown");

/**
 * @param {unknown} condition
 * @param {Facts} facts
 */
export function holds(condition, facts) {
  checkOperators(condition);
  return boolean(evaluate(condition, facts));
}

/**
 * Also in the branches that evaluation would skip.
 * @param {unknown} rule
 */
function checkOperators(rule) {
  if (Array.isArray(rule)) {
    rule.forEach(checkOperators);
  } else if (isObject(rule)) {
    const { name, counts, rules } = split(rule);
    if (!rules.length || (counts.length && !counts.includes(rules.length))) {
      throw new Undecidable(`${name} cannot take ${rules.length} arguments`);
    }
    checkOperators(rules);
  }
}

/** @param {Record<string, unknown>} rule */
function split(rule) {
  const [name, ...others] = Object.keys(rule);
  if (name === undefined || others.length) {
    throw new Undecidable("a rule must have exactly one operator");
  }
  if (!Object.hasOwn(OPERATORS, name)) throw new Undecidable(`the operator ${name} is not known`);
  const [counts, operator] = OPERATORS[name];
  const given = rule[name];
  return { name, counts, operator, rules: Array.isArray(given) ? given : [given] };
}

/**
 * @param {unknown} rule
 * @param {Facts} facts
 * @returns {unknown}
 */
function evaluate(rule, facts) {
  if (Array.isArray(rule)) return rule.map((item) => evaluate(item, facts));
  if (!isObject(rule)) return rule;
  const { operator, rules } = split(rule);
  return operator(facts, ...rules);
}

/**
 * @param {(...values: any[]) => unknown} operation
 * @returns {Operator}
 */
function onValues(operation) {
  return (facts, ...rules) => operation(...rules.map((rule) => evaluate(rule, facts)));
}

/** @type {Operator} */
function variable(facts, path, ...fallback) {
  if (typeof path !== "string") throw new Undecidable("var needs a path as text");
  const value = path.split(".").reduce(memberOf, facts.values);
  if (value !== null && value !== undefined) return value;
  if (!fallback.length) throw new Undecidable(`${path} is missing`);
  return evaluate(fallback[0], facts);
}

/**
 * Only data counts: not a list's `length`, nor what an object inherits.
 * @param {any} whole
 * @param {string} key
 */
function memberOf(whole, key) {
  if (whole instanceof Map) return whole.get(key);
  const isData = typeof whole === "object" && whole && {}.propertyIsEnumerable.call(whole, key);
  return isData ? whole[key] : undefined;
}

/** @type {Operator} */
function orgUnitPath(facts, rule) {
  const unitId = asId(known(evaluate(rule, facts)));
  if (unitId === null) throw new Undecidable("org_unit_path needs an external id");
  if (!facts.orgUnitPaths.has(unitId)) throw new Undecidable(`there is no live org unit ${unitId}`);
  return facts.orgUnitPaths.get(unitId);
}

/** @param {unknown} value */
function boolean(value) {
  if (typeof value !== "boolean") throw new Undecidable("a value is neither true nor false");
  return value;
}

/** @param {unknown} value */
function kindOf(value) {
  if (typeof value === "boolean") return "a boolean";
  if (typeof value === "bigint" || Number.isFinite(value)) return "a number";
  if (typeof value === "string") return "text";
  throw new Undecidable("only text, numbers and booleans can be compared");
}

/**
 * @param {unknown} left
 * @param {unknown} right
 */
function equal(left, right) {
  if (kindOf(left) !== kindOf(right)) {
    throw new Undecidable(`${kindOf(left)} is compared with ${kindOf(right)}`);
  }
  // eslint-disable-next-line eqeqeq -- Both are of one kind, and a BigInt may equal a number.
  return left == right;
}

/** @param {(left: number | bigint, right: number | bigint) => boolean} compare */
function ordered(compare) {
  return onValues((...values) => {
    const areTimes = values.every((value) => typeof value === "string" || value instanceof Date);
    if (!areTimes && values.some((value) => kindOf(value) !== "a number")) {
      throw new Undecidable("only numbers, or times, can be put in order");
    }
    const numbers = areTimes ? values.map(instant) : values;
    return numbers.slice(1).every((right, index) => compare(numbers[index], right));
  });
}

/** @param {string | Date} value */
function instant(value) {
  const found = microsecondsOf(typeof value === "string" ? value : (value.toJSON() ?? ""));
  if (found === null) throw new Undecidable("text that is put in order must be an ISO 8601 time");
  return found;
}

/**
 * One yes is enough. A no needs every test to be decided.
 * @template Item
 * @param {Iterable<Item>} items
 * @param {(item: Item) => boolean} test
 */
function anyOf(items, test) {
  let doubt;
  for (const item of items) {
    try {
      if (test(item)) return true;
    } catch (error) {
      if (!(error instanceof Undecidable)) throw error;
      doubt = error;
    }
  }
  if (doubt) throw doubt;
  return false;
}

/** @param {unknown} value */
function known(value) {
  if (value === UNKNOWN) {
    throw new Undecidable("one of the subject's roles or org units is stale or absent");
  }
  return value;
}

/**
 * @param {unknown} value
 * @returns {value is Iterable<unknown>}
 */
const isList = (value) => Array.isArray(value) || value instanceof Set;

/**
 * @param {unknown} item
 * @param {unknown} whole
 */
function isIn(item, whole) {
  if (typeof whole === "string" && typeof item === "string" && item) return whole.includes(item);
  if (!isList(whole)) throw new Undecidable("in needs a list, or two texts");
  kindOf(item);
  return anyOf(whole, (other) => equal(item, known(other)));
}

/** @param {unknown[]} sides */
function under(...sides) {
  const [paths, ancestors] = sides.map((side) => (isList(side) ? side : [side]));
  return anyOf(paths, (path) => anyOf(ancestors, (ancestor) => isUnder(path, ancestor)));
}

/**
 * @param {unknown} path
 * @param {unknown} ancestor
 */
function isUnder(path, ancestor) {
  if (![path, ancestor].every((side) => typeof known(side) === "string" && side)) {
    throw new Undecidable("under needs paths as text");
  }
  return `${path}.`.startsWith(`${ancestor}.`);
}

/** @param {unknown} value */
function isSet(value) {
  if (isList(value)) return anyOf(value, (item) => known(item) !== UNKNOWN);
  if (value instanceof Map) return value.size > 0;
  if (isObject(value) && !(value instanceof Date)) return Object.keys(value).length > 0;
  return Boolean(known(value)) || Number.isNaN(value);
}

/**
 * Each with the numbers of arguments that it takes; none listed means one or more.
 * @type {Record<string, [number[], Operator]>}
 */
const OPERATORS = {
  "var": [[1, 2], variable],
  "and": [[], (facts, ...rules) => rules.every((rule) => boolean(evaluate(rule, facts)))],
  "or": [[], (facts, ...rules) => rules.some((rule) => boolean(evaluate(rule, facts)))],
  "if": [[3], (facts, test, yes, no) => evaluate(boolean(evaluate(test, facts)) ? yes : no, facts)],
  "!": [[1], onValues((value) => !boolean(value))],
  "!!": [[1], onValues(isSet)],
  "==": [[2], onValues(equal)],
  "===": [[2], onValues(equal)],
  "!=": [[2], onValues((left, right) => !equal(left, right))],
  "!==": [[2], onValues((left, right) => !equal(left, right))],
  "<": [[2, 3], ordered((left, right) => left < right)],
  "<=": [[2, 3], ordered((left, right) => left <= right)],
  ">": [[2], ordered((left, right) => left > right)],
  ">=": [[2], ordered((left, right) => left >= right)],
  "in": [[2], onValues(isIn)],
  "under": [[2], onValues(under)],
  "org_unit_path": [[1], orgUnitPath],
};
