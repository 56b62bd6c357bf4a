import { once } from 'node:events';
import { createServer } from 'node:http';
import express from 'express';
import Fastify from 'fastify';
import { expect, onTestFinished, test, vi } from 'vitest';
import { createMonitoringHandler } from '../../src/index.js';
import { OwnProvider, service } from '../support/services.js';

async function listen(listener) {
  const server = createServer(listener).listen(0, '127.0.0.1');
  onTestFinished(() => server.close().closeAllConnections());
  await once(server, 'listening');
  return `http://127.0.0.1:${server.address().port}`;
}

function fastify(route, prefix = '') {
  const app = Fastify({ forceCloseConnections: true });
  onTestFinished(() => app.close());
  for (const path of ['/healthz', '/readyz', '/metrics']) app.get(prefix + path, route);
  return app.listen({ host: '127.0.0.1', port: 0 }).then((url) => url + prefix);
}

const HOSTS = {
  'node:http': listen,
  Express: (handler) => listen(express().use(handler)),
  'Express, mounted': async (handler) => `${await listen(express().use('/ops', handler))}/ops`,
  Fastify: fastify,
  'Fastify, with a prefix': (handler) => fastify(handler, '/ops'),
};

async function setUp(host = listen, options = {}) {
  const [a, b] = [new OwnProvider({ timeout: 120_000 }), new OwnProvider()];
  const kms = service({ providers: { a, b }, healthKey: 'k', ...options });
  const url = await host(createMonitoringHandler(kms));
  const get = async (path, init = {}) => {
    const reply = await fetch(url + path, init);
    return { status: reply.status, type: reply.headers.get('content-type'), text: await reply.text() };
  };
  return { a, b, kms, get };
}

test.each(Object.keys(HOSTS))('serves its routes on %s', async (host) => {
  const { a, kms, get } = await setUp(HOSTS[host]);
  expect(await get('/healthz?from=probe')).toMatchObject({ status: 200, text: '{"status":"ok"}\n' });
  expect(a.calls.wrap).toBe(0);
  a.fault = 'down';
  const ready = await get('/readyz');
  expect([ready.status, JSON.parse(ready.text).overallStatus]).toEqual([200, 'degraded']);
  expect(await get('/metrics')).toMatchObject({
    status: 200,
    type: kms.registry.contentType,
    text: expect.stringContaining('polykms_provider_up{provider="a"} 0'),
  });
  expect(await get('/readyz', { method: 'HEAD' })).toMatchObject({ status: 200, text: '' });
  expect((await get('/constructor')).status).toBe(404);
  await kms.close();
  expect((await get('/readyz')).status).toBe(503);
});

test("leaves an Express application's own routes alone, and refuses other methods", async () => {
  const { get } = await setUp((handler) =>
    listen(express().use(handler, (_, response) => response.send('app'))),
  );
  expect((await get('/api/metrics')).text).toBe('app');
  expect((await get('/metrics', { method: 'POST' })).status).toBe(405);
  expect(() => createMonitoringHandler({})).toThrow('takes a KMSIntegrationService');
});

test('/readyz is 503 with the report when the write policy cannot be met', async () => {
  const { a, get } = await setUp(listen, { minCopies: 2 });
  a.fault = 'disabled';
  const { status, text } = await get('/readyz');
  expect([status, JSON.parse(text).results.a.code]).toEqual([503, 'ERR_KEY_DISABLED']);
});

test('/readyz is 503 while the audit log refuses, and recovers', async () => {
  const sink = vi.fn(() => Promise.reject(new Error('down')));
  const { kms, get } = await setUp(listen, { audit: { sink, onFailure: 'refuse' } });
  await kms.encrypt('k', 'data').catch(() => {});
  expect(await get('/readyz')).toMatchObject({
    status: 503,
    text: expect.stringContaining('audit callback'),
  });
  sink.mockResolvedValue(undefined);
  await vi.waitFor(async () => expect((await get('/readyz')).status).toBe(200), { timeout: 20_000 });
});

test('no route waits for a provider that hangs', async () => {
  const { a, get } = await setUp();
  a.fault = 'hang';
  expect((await get('/metrics')).status).toBe(200);
  const { status, text } = await get('/readyz');
  expect([status, JSON.parse(text).results.a.error]).toEqual([200, 'it has not answered yet']);
});

test('scrapes alone keep provider_up current, with one probe in ten seconds', async () => {
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const { a, get } = await setUp();
  for (const [fault, up] of [
    ['down', 0],
    [undefined, 1],
  ]) {
    a.fault = fault;
    for (let second = 0; second < 10; second += 2) {
      const { text } = await get('/metrics');
      if (second > 0) expect(text).toContain(`polykms_provider_up{provider="a"} ${up}`);
      vi.advanceTimersByTime(2000);
    }
  }
  expect(a.calls.wrap).toBe(2);
});
