import { describe, expect, test, vi } from 'vitest';
import { codeOf, failureOf, OwnProvider, service, through } from '../support/services.js';

describe('the memory log', () => {
  test('has one entry for each operation, with actor, key, provider, attempts and duration', async () => {
    const [a, b] = [new OwnProvider(), new OwnProvider()];
    const kms = service({ providers: { a, b }, currentUserId: 'app', sessionId: 's1' });
    const { ciphertext } = await kms.encrypt('k', 'data', { context: { tenant: 't' } });
    a.fault = 'down';
    await kms.decrypt('k', ciphertext, { actor: 'ann' });
    await through(kms.decryptStream('k', { actor: { sessionId: 's2' } }), ciphertext);
    await codeOf(kms.decrypt('k', Buffer.from('junk')));
    await codeOf(kms.encrypt('', 'data'));

    expect(kms.getAuditLog()).toMatchObject([
      { operation: 'encrypt', keyId: 'k', userId: 'app', sessionId: 's1', context: { tenant: 't' } },
      {
        operation: 'decrypt',
        status: 'success',
        provider: 'b',
        userId: 'ann',
        sessionId: undefined,
        duration: expect.any(Number),
        attempts: [
          { provider: 'a', status: 'failure', reason: 'outage' },
          { provider: 'b', status: 'success' },
        ],
      },
      { operation: 'decryptStream', cached: true, attempts: [], sessionId: 's2' },
      { status: 'failure', code: 'ERR_INVALID_CIPHERTEXT' },
      { status: 'failure', code: 'ERR_INVALID_ARGUMENT' },
    ]);
  });

  test('keeps the newest, and cannot be changed from outside', async () => {
    const sink = (entry) => Object.assign(entry, { userId: 'forged' });
    const kms = service({ providers: { a: new OwnProvider() }, audit: { capacity: 3, sink } });
    for (const actor of 'abcde') await kms.encrypt('k', 'data', { actor });
    kms.getAuditLog()[0].userId = 'forged';
    const users = (limit) => kms.getAuditLog(limit).map(({ userId }) => userId);
    expect([users(100), users(2), users(0)]).toEqual([['c', 'd', 'e'], ['d', 'e'], []]);
  });

  test.each([
    [{ file: 'a.jsonl' }, 'file and key go together'],
    [{ file: 'a.jsonl', key: 'short' }, 'audit.key must be 32 bytes'],
    [{ onFailure: 'refuse' }, 'needs a file or a sink'],
    [{ sink: 'stdout' }, 'must be a function'],
  ])('refuses the options %j', (audit, message) => {
    expect(() => service({ providers: { a: new OwnProvider() }, audit })).toThrow(message);
  });
});

describe('authorize', () => {
  test('is asked before any work, cache hits and streams included', async () => {
    const a = new OwnProvider();
    const authorize = vi.fn(({ actor }) => actor.userId === 'ann');
    const kms = service({ providers: { a }, authorize });
    const context = { tenant: 't' };
    expect(await codeOf(kms.encrypt('k', 'data', { actor: 'bob', context }))).toBe('ERR_ACCESS_DENIED');
    expect(a.calls.wrap).toBe(0);
    expect(authorize).toHaveBeenCalledWith({
      operation: 'encrypt',
      keyId: 'k',
      actor: { userId: 'bob' },
      context,
    });

    const { ciphertext } = await kms.encrypt('k', 'data', { actor: 'ann' });
    await kms.decrypt('k', ciphertext, { actor: 'ann' });
    for (const call of [
      () => kms.encrypt('k', 'data'),
      () => kms.decrypt('k', ciphertext),
      () => through(kms.decryptStream('k'), ciphertext),
      () => kms.rotateKey('k'),
      () => kms.drill('k'),
    ]) {
      expect(await codeOf(call())).toBe('ERR_ACCESS_DENIED');
      expect(kms.getAuditLog(1)).toMatchObject([{ status: 'failure', code: 'ERR_ACCESS_DENIED' }]);
    }
  });

  test.each([
    ['nothing', () => {}],
    ['a truthy value', () => 'yes'],
    ['a promise of false', async () => false],
    ['a rejection', () => Promise.reject(new Error('hunter2'))],
    ['a throw', () => JSON.parse('hunter2')],
  ])('denies on %s', async (_, authorize) => {
    const error = await failureOf(
      service({ providers: { a: new OwnProvider() }, authorize }).encrypt('k', 'x'),
    );
    expect(error.code).toBe('ERR_ACCESS_DENIED');
    expect(error.message).not.toContain('hunter2');
  });

  test('that never answers ends with the signal, or with close', async () => {
    const kms = service({ providers: { a: new OwnProvider() }, authorize: () => new Promise(() => {}) });
    expect(await codeOf(kms.encrypt('k', 'x', { signal: AbortSignal.timeout(10) }))).toBe('ERR_ABORTED');
    const waiting = codeOf(kms.encrypt('k', 'x'));
    await kms.close();
    expect(await waiting).toBe('ERR_CLOSED');
  });
});
