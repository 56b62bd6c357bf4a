import { expect, test } from 'vitest';
import { Judge } from './judge.js';

const DURING = { from: 9000, to: 11_000 };
const judgeOf = (faults = {}, stalled = 0) =>
  new Judge({ 'aws-kms': [], 'gcp-kms': [], local: [], ...faults }, () => stalled);
const request = (more) => ({ instance: 'orders', keyId: 'orders', started: 10_000, ended: 10_010, ...more });
const read = request({ holders: ['local'] });
const blaming = (provider, reason) => [{ provider, code: 'ERR_PROVIDER_UNAVAILABLE', reason }];

test.each([
  ['fault', 'a fault at the only holder', { kind: 'refuse', ...DURING }],
  ['ended', 'a fault that has just ended', { kind: 'refuse', from: 9000, to: 9900 }],
  [undefined, 'a fault that ended long ago', { kind: 'refuse', from: 0, to: 5000 }],
  [undefined, 'a fault with other symptoms', { kind: 'deny', ...DURING }],
])('the excuse is %s for %s', (excuse, _, fault) => {
  expect(judgeOf({ local: [fault] }).excuse(read, blaming('local', 'outage'))).toBe(excuse);
});

test('a request is lost if the providers that were not blamed meet its policy', () => {
  const down = [{ kind: 'refuse', ...DURING }];
  const judge = judgeOf({ 'aws-kms': down, 'gcp-kms': down, local: down });
  expect(
    judge.excuse(request({ holders: ['aws-kms', 'local'] }), blaming('local', 'outage')),
  ).toBeUndefined();
  expect(judge.excuse(request({ keyId: 'ledger' }), blaming('local', 'outage'))).toBeUndefined();
  expect(judge.excuse(request({ keyId: 'ledger' }), blaming('gcp-kms', 'outage'))).toBe('fault');
  expect(judge.excuse(read, undefined)).toBeUndefined();
});

test('a stall excuses a timeout and nothing else', () => {
  expect(judgeOf({}, 800).excuse(read, blaming('local', 'timeout'))).toBe('stall');
  expect(judgeOf({}, 800).excuse(read, blaming('local', 'outage'))).toBeUndefined();
  expect(judgeOf({}, 200).excuse(read, blaming('local', 'timeout'))).toBeUndefined();
});

test('an open breaker excuses a request, and must answer for opening and for staying open', () => {
  const judge = judgeOf({ local: [{ kind: 'deny', from: 9000, to: 9500 }] });
  expect(judge.excuse(read, blaming('local', 'breaker-open'))).toBeUndefined();
  judge.breakerChanged('orders', { provider: 'local', state: 'OPEN', previous: 'CLOSED' }, 9400);
  expect(judge.excuse(read, blaming('local', 'breaker-open'))).toBe('breaker');
  judge.breakerChanged('orders', { provider: 'local', state: 'HALF_OPEN', previous: 'OPEN' }, 12_000);
  expect(judge.misbehaviour).toEqual([
    expect.stringMatching(/without a fault/),
    expect.stringMatching(/stayed open/),
  ]);
});
