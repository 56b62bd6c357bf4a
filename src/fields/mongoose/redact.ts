import { overlap } from '../paths.js';
import type { Layout } from './layout.js';
import type { Doc } from './types.js';

/**
 * Takes protected values out of Mongoose's own errors, which quote them and are commonly logged. The errors
 * are changed in place, so that they keep their class, path and kind. Tells whether one was about a
 * protected field.
 */
export function redact(error: unknown, layout: Layout): boolean {
  if (!(error instanceof Error)) return false;
  const found = error as Error & Doc;
  // By name, because the path in an error about a subdocument is sometimes relative to it.
  const names = layout.fields.map(({ steps }) => steps.filter((step) => typeof step === 'string'));
  const isProtected = (path: string): boolean => {
    const segments = path.split('.').filter((segment) => !/^(\d+|\$.*)$/.test(segment));
    const meets = (steps: string[]): boolean =>
      segments.includes(steps.at(-1) ?? '') || steps.includes(segments.at(-1) ?? '');
    return names.some(meets) || layout.fields.some(({ steps }) => overlap(steps, segments));
  };

  if (found.name === 'ValidationError' || found.name === 'MongooseBulkWriteError') {
    const children = Object.values(
      (found.errors ?? found.validationErrors ?? {}) as Record<string, Error & Doc>,
    );
    if (!children.map((child) => redact(child, layout)).includes(true)) return false;
    const messages = children.map(({ path, message }) => `${String(path)}: ${message}`);
    setMessage(found, `${found.message.split(': ')[0]}: ${messages.join(', ')}`);
  } else if (found.name === 'DocumentNotFoundError') {
    if (!names.flat().some((name) => found.message.includes(name))) return false;
    found.filter = found.query = undefined;
    setMessage(found, 'No document found for a query on an encrypted field');
  } else if (typeof found.path === 'string' && isProtected(found.path)) {
    redactValue(found, found.path);
  } else {
    return false;
  }
  return true;
}

function redactValue(error: Error & Doc, path: string): void {
  const { name, kind, value } = error;
  if (name === 'ValidatorError') {
    // A message of the user's own is kept, unless it may quote the value.
    const isText = typeof value !== 'object' || value instanceof Date;
    const mayQuote =
      value != null && value !== '' && (!isText || error.message.includes(`${value as string}`));
    if (mayQuote) setMessage(error, `Validator "${String(kind)}" failed for path \`${path}\``);
    error.properties = { type: kind, path, message: error.message };
  } else if (name === 'CastError') {
    setMessage(error, `Cast to ${String(kind)} failed at path "${path}"`);
    error.stringValue = error.messageFormat = undefined;
  } else if (name === 'ObjectExpectedError') {
    setMessage(error, `Tried to set the nested object \`${path}\` to a primitive value`);
  } else {
    return;
  }
  error.value = error.reason = undefined;
}

function setMessage(error: Error, message: string): void {
  const frames = error.stack
    ?.split('\n')
    .filter((line) => /^ {4}at /.test(line) && !error.message.includes(line));
  error.message = message;
  error.stack = [`${error.name}: ${message}`, ...(frames ?? [])].join('\n');
}
