import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { decodeValue, encodeValue } from '../../src/fields/encoding.js';
import { decryptFields, encryptFields } from '../../src/fields/index.js';
import { EACH, formatPath, parsePath } from '../../src/fields/paths.js';
import { options, record } from './frozen-sample.js';
import { testKeyrings } from './support.js';

const roundTrip = (value) => decodeValue(encodeValue(value, 'it'));

test('a frozen record opens, and its terms and deterministic token are still made alike', async () => {
  const { keyrings, close } = await testKeyrings(new URL('../frozen/fields-v1.db', import.meta.url));
  onTestFinished(close);
  const frozen = JSON.parse(readFileSync(new URL('../frozen/fields-v1.json', import.meta.url), 'utf8'));
  const given = { ...options, ring: await keyrings.get('frozen') };
  expect(await decryptFields(frozen, given)).toStrictEqual(record);
  const { emailIndex, bornIndex, code, cards } = frozen;
  expect(await encryptFields(record, given)).toMatchObject({
    emailIndex,
    bornIndex,
    code,
    cards: [{ term: cards[0].term }],
  });
});

describe('encoding', () => {
  test.each([
    ['é', '0101c3a9'],
    [-0, '01028000000000000000'],
    [NaN, '01027ff8000000000000'],
    [true, '010301'],
    [-12n, '01042d3132'],
    [new Date(1), '01053ff0000000000000'],
    [Buffer.of(255), '0106ff'],
    [[null, undefined], '010700000001000000000109'],
    [{ a: false }, '0108000000020161000000020300'],
  ])('%s has its documented bytes', (value, hex) => {
    expect(encodeValue(value, 'it').toString('hex')).toBe(hex);
    expect(decodeValue(Buffer.from(hex, 'hex'))).toStrictEqual(value);
  });

  test('any supported value comes back exactly', () => {
    const values = fc.anything({ withBigInt: true, withDate: true, stringUnit: 'binary' });
    fc.assert(fc.property(values, (value) => void expect(roundTrip(value)).toEqual(value)));
    expect(roundTrip('\ufeffmark')).toBe('\ufeffmark');
  });

  test('a key named __proto__ stays a key', () => {
    const back = roundTrip(JSON.parse('{"__proto__":{"admin":true}}'));
    expect(Object.keys(back)).toEqual(['__proto__']);
    expect(back.admin).toBeUndefined();
  });

  const cycle = {};
  cycle.left = cycle.right = cycle;
  test.each([
    ['a Map', new Map()],
    ['a class instance', new URL('http://localhost')],
    ['a typed array', new Uint8Array(1)],
    ['a function', { call() {} }],
    ['a symbol', [Symbol()]],
    ['a symbol key', { [Symbol()]: 1 }],
    ['a sparse array', new Array(2)],
    ['half a surrogate pair', { '\ud800': 1 }],
    ['a cycle', cycle],
  ])('%s is refused', (_, value) => {
    expect(() => encodeValue(value, 'it')).toThrow(/^it cannot be encrypted/);
  });

  test.each(['', '0201', '01ff', '0102', '0107000000090100'])('the unknown bytes %j are refused', (hex) => {
    expect(() => decodeValue(Buffer.from(hex, 'hex'))).toThrow(/newer polykms/);
  });
});

describe('paths', () => {
  test('any names survive being written as a path', () => {
    const names = fc.array(fc.string({ minLength: 1 }), { minLength: 1 });
    fc.assert(
      fc.property(
        names,
        (steps) => void expect(parsePath(formatPath([...steps, EACH]))).toEqual([...steps, EACH]),
      ),
    );
  });

  test.each(['', '.', 'a.', '.a', 'a..b', 'a[0]', 'a[', '[]', 'a[]b', 'a*', 'a\\'])(
    '%j is refused',
    (path) => {
      expect(() => parsePath(path)).toThrow(/is not a field path/);
    },
  );
});
