import { inspect } from 'node:util';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { dataKey, open, orders, setUp, unavailable, urlIn } from './azure-support.js';
import { runScript, twice } from './script.js';

describe('the first request, which the SDK sends without its body', () => {
  test('gets it back when a later one finishes the challenge first', async () => {
    const { server, provider } = await setUp();
    let release;
    server.intercept(async ({ body }, answer) => {
      if (body.length === 0 && !release) await new Promise((resolve) => (release = resolve));
      return answer();
    });
    const first = provider.wrap(dataKey, orders());
    await expect.poll(() => release, { timeout: 10_000 }).toBeDefined();
    await provider.wrap(Buffer.alloc(32, 1), orders());
    release();
    expect(await provider.unwrap(await first, orders())).toEqual(dataKey);
  });

  test('does not lend it to the next one after a failure', async () => {
    const { server, provider } = await setUp();
    await server.setFault('reset');
    await expect(provider.wrap(Buffer.alloc(32, 1), orders())).rejects.toMatchObject(unavailable('outage'));
    await server.setFault();
    expect(await provider.unwrap(await provider.wrap(dataKey, orders()), orders())).toEqual(dataKey);
  });
});

test('a copy that names an unknown version costs one request and no new challenge', async () => {
  const { server, provider } = await setUp();
  const copy = await provider.wrap(dataKey, orders());
  for (let i = 0; i < 20; i++) {
    const providerInfo = Buffer.from(urlIn(copy).slice(0, -32) + String(i).padStart(32, '0'));
    await expect(provider.unwrap({ ...copy, providerInfo }, orders())).rejects.toMatchObject({
      code: 'ERR_KEY_NOT_FOUND',
    });
  }
  expect(server.calls).toMatchObject({ total: 21, challenged: 1 });
});

describe('a credential', () => {
  const HOUR = 3_600_000;

  async function withCredential() {
    const { server } = await setUp();
    const token = server.options.credential.accessToken;
    const getToken = vi.fn(async () => ({ token, expiresOnTimestamp: Date.now() + HOUR }));
    return { getToken, provider: open({ ...server.options, credential: { getToken } }) };
  }
  function skip(milliseconds) {
    vi.setSystemTime(Date.now() + milliseconds);
    onTestFinished(() => void vi.useRealTimers());
  }

  test('is asked once for many calls', async () => {
    const { getToken, provider } = await withCredential();
    await Promise.all(Array.from({ length: 10 }, () => provider.wrap(dataKey, orders())));
    await provider.describeKey(orders());
    expect(getToken.mock.calls.map(([scopes]) => scopes)).toEqual([['https://vault.azure.net/.default']]);
  });

  test('that fails to renew is noticed only when the token has expired, and is not quoted', async () => {
    const { getToken, provider } = await withCredential();
    await provider.wrap(dataKey, orders());
    getToken.mockRejectedValue(new Error('the secret hidden is wrong'));
    skip(HOUR - 100_000);
    await provider.wrap(dataKey, orders());
    expect(getToken).toHaveBeenCalledTimes(2);
    skip(100_000);
    const error = await provider.wrap(dataKey, orders()).catch((error) => error);
    expect(error).toMatchObject(unavailable('credentials'));
    expect(inspect(error)).not.toContain('hidden');
    getToken.mockReset();
    await provider.wrap(dataKey, orders());
  });

  test('that stays silent holds no call past its signal, and is cancelled by close()', async () => {
    const { getToken, provider } = await withCredential();
    const controller = new AbortController();
    getToken.mockImplementation(() => new Promise(() => controller.abort()));
    await expect(provider.wrap(dataKey, { ...orders(), signal: controller.signal })).rejects.toMatchObject({
      code: 'ERR_ABORTED',
    });
    const [[, { abortSignal }]] = getToken.mock.calls;
    expect(abortSignal.aborted).toBe(false);
    await provider.close();
    expect(abortSignal.aborted).toBe(true);
  });
});

test.each([
  [undefined, false, 'wrapped'],
  [undefined, true, 'wrapped'],
  ['throttle', false, 'throttled'],
  ['hang', false, 'ERR_ABORTED'],
])('a script ends by itself (fault: %s, close(): %s)', async (fault, close, outcome) => {
  const { server } = await setUp();
  await server.setFault(fault);
  const deadline = fault === 'hang' ? 300 : undefined;
  expect(await runScript('azure', server.options, { close, deadline })).toEqual(twice(outcome));
});
