import { badArgument } from '../operations/arguments.js';
import { serialize } from './value.js';

/** In valid JSON: a string, with its colon if it is a name, or a number. */
const TOKEN = /"(?:[^"\\]|\\.)*"(\s*:)?|(\d[\d.]*)(?:[eE][+-]?\d+)?/g;

/** `JSON.parse` rounds long numbers and drops repeated names, and its errors quote the text. */
export function parseJsonText(text: string): unknown {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    throw badArgument('the value is not valid JSON');
  }
  const [given, kept] = [text, serialize(value)].map((json) => [...json.matchAll(TOKEN)]);
  const names = (tokens: RegExpExecArray[]): number => tokens.filter(([, colon]) => colon).length;
  if (names(given!) !== names(kept!)) throw badArgument('the value gives a name twice in one object');
  for (const [number, , digits] of given!) {
    if (digits !== undefined && significant(digits) !== significant(String(Number(number)))) {
      throw badArgument('the value holds a number that would lose digits; write it as a string');
    }
  }
  return value;
}

function significant(number: string): string {
  return /[1-9](?:\d*[1-9])?/.exec(number.replace(/\.|e.*/g, ''))?.[0] ?? '';
}
