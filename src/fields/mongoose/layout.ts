import { KmsError, quote } from '../../errors.js';
import { isPlainObject } from '../encoding.js';
import type { Field } from '../field.js';
import { ANY, EACH, type Step } from '../paths.js';

/** How a MongoDB path, such as `cards.$.number`, meets a protected field. */
export interface Match {
  readonly field: Field;
  /** `at` also covers an array of the field's values. */
  readonly relation: 'at' | 'parent' | 'inside';
  /** The field's steps that lie beyond the path. */
  readonly rest: readonly Step[];
  readonly keys: readonly string[];
  /** The path crosses an array without naming a position. */
  readonly fansOut: boolean;
}

export const isPosition = (segment: string): boolean => /^(\d+|\$|\$\[\w*\])$/.test(segment);

export function unsupported(what: string, field?: Field): KmsError {
  const where = field ? `the encrypted ${field.label}` : 'a model with encrypted fields';
  return new KmsError('ERR_UNSUPPORTED', `${what} cannot be used on ${where}`);
}

/** The protected places of one collection. */
export class Layout {
  constructor(
    readonly fields: readonly Field[],
    /** Other names for them, which Mongoose does not always translate. */
    readonly aliases: readonly (readonly Step[])[],
  ) {}

  matches(path: string): Match[] {
    const segments = path.split('.');
    if (this.aliases.some((alias) => follow(alias, segments)?.rest.length === 0)) throw untranslated(path);
    return this.fields.flatMap((field) => {
      const found = follow(field.steps, segments);
      return found ? [{ field, ...found }] : [];
    });
  }

  /** Throws if the path leads to, into or above a protected field. */
  refuse(path: string, what: string): void {
    const [match] = this.matches(path);
    if (match) throw unsupported(what, match.field);
  }

  /** Throws if an aggregation expression could read a protected field. */
  refuseReads(expression: unknown, what: string): void {
    if (typeof expression === 'string') {
      const path = expression.replace(/^\$\$(ROOT|CURRENT)\./, '$');
      if (/^\$\$(ROOT|CURRENT)$/.test(path)) throw unsupported(path);
      if (/^\$[^$]/.test(path)) this.refuse(path.slice(1), what);
    } else if (Array.isArray(expression)) {
      for (const element of expression) this.refuseReads(element, what);
    } else if (isPlainObject(expression)) {
      for (const [key, child] of Object.entries(expression)) {
        // It names a field without a dollar sign, or computes the name.
        if (key === '$getField') throw unsupported(key);
        if (key === 'sortBy') this.refuseSort(child);
        if (key !== '$literal') this.refuseReads(child, what);
      }
    }
  }

  /** Takes each of the driver's spellings: a name, a list of names or pairs, a Map or an object. */
  refuseSort(sort: unknown): void {
    if (sort == null) return;
    const isList = Array.isArray(sort) || sort instanceof Map;
    const entries = isList
      ? [...(sort as Iterable<unknown>)]
      : isPlainObject(sort)
        ? Object.keys(sort)
        : [sort];
    for (const entry of entries) this.refuse(String(Array.isArray(entry) ? entry[0] : entry), 'sort');
  }
}

export function untranslated(alias: string): KmsError {
  return new KmsError(
    'ERR_UNSUPPORTED',
    `${quote(alias)} is an alias of an encrypted field; use the field's own name, or translateAliases`,
  );
}

function follow(steps: readonly Step[], segments: readonly string[]): Omit<Match, 'field'> | undefined {
  const keys: string[] = [];
  let fansOut = false;
  let taken = 0;
  for (const segment of segments) {
    for (; steps[taken] === EACH && !isPosition(segment); taken++) fansOut = true;
    const step = steps[taken++];
    if (step === undefined) return { relation: 'inside', rest: [], keys, fansOut };
    if (step === ANY) keys.push(segment);
    else if (step !== EACH && step !== segment) return undefined;
  }
  const rest = steps.slice(taken);
  return { relation: rest.every((step) => step === EACH) ? 'at' : 'parent', rest, keys, fansOut };
}
