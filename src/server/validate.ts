import type { z } from 'zod';
import { escapeControls } from '../errors.js';
import { badArgument } from '../operations/arguments.js';

/** Says where `value` is wrong and why. It quotes no value, and no unknown name, which may be misplaced data. */
export function validate<T>(schema: z.ZodType<T>, value: unknown, what: string): T {
  const result = schema.safeParse(value);
  if (result.success) return result.data;
  const problems = result.error.issues.slice(0, 5).map(({ code, path, message }) => {
    const where = [what, ...path.map(String)].join('.').slice(0, 100);
    if (code !== 'unrecognized_keys') return `${where}: ${message.replace(/^Invalid (input|option): /, '')}`;
    const known = path.length === 0 && 'shape' in schema ? Object.keys(schema.shape as object) : undefined;
    return `${where}: has an unknown field${known ? `; it takes ${known.join(', ') || 'none'}` : ''}`;
  });
  throw badArgument(escapeControls(problems.join('; ')));
}
