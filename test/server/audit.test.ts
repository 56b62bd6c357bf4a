import { sql } from 'kysely';
import { expect, onTestFinished, test, vi } from 'vitest';
import { readTrail } from '../../src/server/trail/reader.js';
import { TrailWriter } from '../../src/server/trail/writer.js';
import { eventually, rawSocket, startTestServer } from './support.js';

const encrypt = (call, more) => call('POST', '/v1/encrypt/orders', { plaintext: 'Q0FOQVJZ' }, more);

/** Makes writes of the trail fail, and gives the way to mend them. */
async function breakTrail({ database: { db } }) {
  const warnings = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => warnings.mockRestore());
  await sql`alter table polykms_requests rename to away`.execute(db);
  return () => sql`alter table away rename to polykms_requests`.execute(db);
}

test("every request has an entry with its token's accessor and name, refused ones too", async () => {
  const { call, kms, access, tokenWith } = await startTestServer();
  const { token, accessor } = await tokenWith([{ path: 'keys/orders', allow: ['encrypt'] }], {
    name: '<b>shop</b>',
  });
  await encrypt(call, { token, headers: { 'x-request-id': 'order-17' } });
  await call('POST', '/v1/decrypt/orders', {}, { token });
  await call('GET', '/v1/keys/%zz', undefined, { token });
  await call('GET', '/CANARY?CANARY', undefined, { token });
  await call('DELETE', `/v1/tokens/${accessor}`);
  await encrypt(call, { token });
  await encrypt(call, { token: '' });

  const { json, text } = await call('GET', '/v1/audit');
  const by = { accessor, tokenName: '<b>shop</b>', address: '127.0.0.1' };
  expect(json.entries.toReversed()).toMatchObject([
    {
      ...by,
      operation: 'encrypt',
      resource: 'keys/orders',
      status: 'success',
      requestId: 'order-17',
      provider: 'local',
    },
    { ...by, operation: 'decrypt', resource: 'keys/orders', status: 'failure', httpStatus: 403 },
    { ...by, operation: 'unknown', httpStatus: 400 },
    { ...by, operation: 'unknown', httpStatus: 404 },
    {
      accessor: (await access.listTokens())[0].accessor,
      operation: 'revokeToken',
      resource: `tokens/${accessor}`,
    },
    { ...by, operation: 'encrypt', code: 'ERR_UNAUTHENTICATED' },
    { operation: 'encrypt', httpStatus: 401 },
  ]);
  expect(text).not.toMatch(/CANARY|Q0FOQVJZ/);
  expect(kms.getAuditLog().find(({ operation }) => operation === 'encrypt')).toMatchObject({
    userId: accessor,
    sessionId: 'order-17',
  });
  expect((await call('GET', `/v1/audit?accessor=${accessor}`)).json.entries).toHaveLength(5);
  expect((await call('GET', '/v1/audit?polls=false')).json.entries).toHaveLength(7);
  expect((await call('GET', '/metrics')).text).toContain('polykms_http_requests_total{status="401"} 2');
});

test('a client that leaves before or during its body has an entry too', async () => {
  const { url, call, access, tokenWith } = await startTestServer();
  const cases = ['json', 'octet-stream'].flatMap((type) =>
    ['{', '{"plaintext":""}'].map((body) => ({ type, body })),
  );
  for (const each of cases) Object.assign(each, await tokenWith([{ path: '**', allow: ['encrypt'] }]));
  // With the store busy, the clients are gone before their tokens have been looked up.
  await access.database.db.transaction().execute(async () => {
    for (const { type, body, token } of cases) {
      const headers = `Host: a\r\nAuthorization: Bearer ${token}\r\nContent-Type: application/${type}\r\nContent-Length: 16`;
      const { socket, ended } = rawSocket(url);
      socket.end(`POST /v1/encrypt/orders HTTP/1.1\r\n${headers}\r\n\r\n${body}`);
      await ended;
    }
  });
  await eventually(async () =>
    expect((await call('GET', '/v1/audit?resource=keys')).json.entries).toHaveLength(4),
  );
});

test('pages cover two replicas in order, after one has stopped, and filter by time', async () => {
  const one = await startTestServer();
  const two = await startTestServer({ store: one.store });
  const ids = Array.from({ length: 25 }, (_, index) => `request-${index}`);
  for (const [index, id] of ids.entries())
    await encrypt([one, two][index % 2].call, { headers: { 'x-request-id': id } });
  await two.server.close();

  const entries = [];
  for (let cursor = ''; cursor !== undefined;) {
    const { json } = await one.call('GET', `/v1/audit?resource=keys/orders&limit=4${cursor}`);
    entries.push(...json.entries);
    cursor = json.next && `&cursor=${json.next}`;
  }
  expect(entries.map(({ requestId }) => requestId).sort()).toEqual(ids.sort());
  const times = entries.map(({ timestamp }) => timestamp);
  expect(times).toEqual(times.toSorted().reverse());
  const [since, until] = [times[20], times[5]];
  expect((await one.call('GET', `/v1/audit?since=${since}&until=${until}`)).json.entries).toEqual(
    entries.filter(({ timestamp }) => timestamp >= since && timestamp < until),
  );
  for (const resource of ['keys/', 'keys/**'])
    expect((await one.call('GET', `/v1/audit?resource=${resource}`)).json.entries).toEqual(entries);
  const matchNothing = ['accessor=2fc7b544', 'resource=orders', 'resource=/keys', 'resource=keys/ord*'];
  for (const query of ['since=yesterday', 'cursor=1', 'limit=0', 'from=2030-01-01', ...matchNothing])
    expect((await one.call('GET', `/v1/audit?${query}`)).status).toBe(400);
});

test('a filter that matches little still gets through a long trail, and old entries are deleted', async () => {
  const { db } = (await startTestServer()).access.database;
  const writer = new TrailWriter(db, 1, () => {});
  const start = Date.now() - 3_600_000;
  writer.add({ at: start - 86_400_000, operation: 'expired' });
  for (let index = 0; index < 70_000; index++)
    writer.add({ at: start + index * 2, operation: index % 30_000 ? 'common' : 'rare' });
  await eventually(async () => {
    const rows = await db.selectFrom('polykms_requests').select('epoch_second').execute();
    expect(rows.length).toBeGreaterThan(100);
    expect(rows.filter((row) => row.epoch_second < start / 1000 - 1)).toEqual([]);
  });
  await writer.close();
  const query = {
    since: 0,
    until: Date.now(),
    limit: 100,
    wanted: ({ operation }) => operation !== 'common',
  };
  const first = await readTrail(db, query);
  const second = await readTrail(db, { ...query, cursor: first.next });
  expect([...first.entries, ...second.entries].map(({ timestamp }) => Date.parse(timestamp) - start)).toEqual(
    [120_000, 60_000, 0],
  );
  expect(second.next).toBeUndefined();
}, 60_000);

test('requests share writes, go on while the trail is down, and are stored afterwards', async () => {
  const { call, access } = await startTestServer();
  const mend = await breakTrail(access);
  const replies = await Promise.all(Array.from({ length: 100 }, () => encrypt(call)));
  expect(replies.filter(({ status }) => status !== 200)).toEqual([]);
  await eventually(() => expect(process.emitWarning).toHaveBeenCalledOnce());
  await mend();
  expect((await call('GET', '/v1/audit?limit=1000')).json.entries).toHaveLength(100);
  expect(
    (await access.database.db.selectFrom('polykms_requests').select('id').execute()).length,
  ).toBeLessThan(50);
});

test("with onFailure 'refuse', no result leaves without its entry, and nothing more is done", async () => {
  const { call, kms, access } = await startTestServer({ kms: { audit: { onFailure: 'refuse', sink() {} } } });
  const stored = async () =>
    (await access.database.db.selectFrom('polykms_requests').selectAll().execute()).flatMap(({ entries }) =>
      JSON.parse(entries),
    );
  await encrypt(call);
  await call('POST', '/v1/encrypt/orders', Buffer.from('a stream'));
  expect(await stored()).toHaveLength(2);

  for (const body of [{ plaintext: '' }, Buffer.from('a stream')]) {
    const mend = await breakTrail(access);
    for (const reply of [await call('POST', '/v1/encrypt/orders', body), await call('POST', '/v1/keys/new')])
      expect([reply.status, reply.json.code, reply.json.ciphertext]).toEqual([
        503,
        'ERR_AUDIT_FAILED',
        undefined,
      ]);
    await mend();
    await eventually(async () => expect((await encrypt(call)).status).toBe(200));
  }
  expect((await kms.listKeys()).keys).toHaveLength(1);
});
