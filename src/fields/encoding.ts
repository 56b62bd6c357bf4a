import { types } from 'node:util';
import { KmsError } from '../errors.js';

// A stored format: the version byte, then one item. docs/fields.md has the layout.
const VERSION = 1;
const Tag = {
  null: 0,
  string: 1,
  number: 2,
  boolean: 3,
  bigint: 4,
  date: 5,
  buffer: 6,
  array: 7,
  object: 8,
  undefined: 9,
} as const;
const MAX_DEPTH = 100;

/** The bytes that encoding adds to a string's UTF-8 or to a Buffer. */
export const ENCODING_OVERHEAD = 2;

/** Looks at the prototype's depth, so that objects of another realm count too. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** Refuses whatever would not come back exactly. `what` names the value in errors. */
export function encodeValue(value: unknown, what: string): Buffer {
  const refuse = (problem: string): never => {
    throw new KmsError('ERR_INVALID_ARGUMENT', `${what} cannot be encrypted: it holds ${problem}`);
  };

  function item(value: unknown, depth: number): [tag: number, body: Buffer] {
    if (value === null) return [Tag.null, Buffer.alloc(0)];
    if (value === undefined) return [Tag.undefined, Buffer.alloc(0)];
    if (typeof value === 'string') {
      return value.isWellFormed() ? [Tag.string, Buffer.from(value)] : refuse('half of a surrogate pair');
    }
    if (typeof value === 'number') return [Tag.number, double(value)];
    if (typeof value === 'boolean') return [Tag.boolean, Buffer.of(Number(value))];
    if (typeof value === 'bigint') return [Tag.bigint, Buffer.from(value.toString())];
    if (types.isDate(value)) return [Tag.date, double(value.getTime())];
    if (Buffer.isBuffer(value)) return [Tag.buffer, value];
    if (depth === MAX_DEPTH) return refuse(`a cycle, or more than ${MAX_DEPTH} levels`);
    if (Array.isArray(value)) {
      const keys = Object.keys(value);
      const isDense = keys.length === value.length && keys.every((key, at) => key === String(at));
      return isDense ? [Tag.array, list(value, depth)] : refuse('an array with holes or named properties');
    }
    if (!isPlainObject(value)) return refuse(`a value of type ${typeName(value)}; convert it first`);
    if (Object.getOwnPropertySymbols(value).length > 0) return refuse('a symbol as a key');
    return [Tag.object, list(Object.entries(value).flat(), depth)];
  }

  function list(values: unknown[], depth: number): Buffer {
    return Buffer.concat(
      values.flatMap((value) => {
        const [tag, body] = item(value, depth + 1);
        const head = Buffer.alloc(5);
        head.writeUInt32BE(1 + body.length);
        head[4] = tag;
        return [head, body];
      }),
    );
  }

  const [tag, body] = item(value, 0);
  return Buffer.concat([Buffer.of(VERSION, tag), body]);
}

export function decodeValue(bytes: Buffer): unknown {
  if (bytes[0] !== VERSION) throw unknownEncoding();
  try {
    return decodeItem(bytes.subarray(1));
  } catch {
    throw unknownEncoding();
  }
}

function decodeItem(item: Buffer): unknown {
  const body = item.subarray(1);
  switch (item[0]) {
    case Tag.null:
      return null;
    case Tag.undefined:
      return undefined;
    case Tag.string:
      return body.toString();
    case Tag.number:
      return body.readDoubleBE();
    case Tag.boolean:
      return body.readUInt8() === 1;
    case Tag.bigint:
      return BigInt(body.toString());
    case Tag.date:
      return new Date(body.readDoubleBE());
    case Tag.buffer:
      // Memory of its own: a view would expose the value's neighbours.
      return Buffer.from(Uint8Array.from(body).buffer);
    case Tag.array:
      return decodeList(body);
    case Tag.object: {
      const items = decodeList(body);
      const keys = items.filter((_, at) => at % 2 === 0) as string[];
      return Object.fromEntries(keys.map((key, at) => [key, items[2 * at + 1]]));
    }
    default:
      throw unknownEncoding();
  }
}

function decodeList(body: Buffer): unknown[] {
  const items: unknown[] = [];
  for (let at = 0; at < body.length;) {
    const end = at + 4 + body.readUInt32BE(at);
    if (end > body.length) throw unknownEncoding();
    items.push(decodeItem(body.subarray(at + 4, end)));
    at = end;
  }
  return items;
}

function double(value: number): Buffer {
  // NaN has many bit patterns, and deterministic tokens need one.
  if (Number.isNaN(value)) return Buffer.from('7ff8000000000000', 'hex');
  const bytes = Buffer.alloc(8);
  bytes.writeDoubleBE(value);
  return bytes;
}

function typeName(value: unknown): string {
  const name: unknown = (value as object).constructor?.name;
  return typeof name === 'string' && /^\w{1,64}$/.test(name) ? name : typeof value;
}

function unknownEncoding(): KmsError {
  return new KmsError('ERR_UNSUPPORTED', 'the value has an unknown encoding; a newer polykms may read it');
}
