import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

/**
 * The faults of every stand-in server.
 *
 *   refuse       the port is closed
 *   reset        the connection is broken once the request has arrived
 *   hang         no answer
 *   nonsense     a success that holds no usable reply
 *   error        the service's own internal error
 *   throttle     its reply to too many requests
 *   credentials  its reply to bad credentials
 *   deny         its reply to a missing permission
 *   wrong-key    a well-formed unwrap reply with other bytes in it
 */
export const FAULTS = [
  'refuse',
  'reset',
  'hang',
  'nonsense',
  'error',
  'throttle',
  'credentials',
  'deny',
  'wrong-key',
];

/**
 * A loopback server with the faults that need no knowledge of the service. `handle({ method, url, headers,
 * body, fault })` gives `{ status, headers, body }` and acts out the rest. `observe` sees every request,
 * also those that get no answer.
 */
export async function startHttpServer(handle, observe = () => {}) {
  let fault;
  let delay = 0;
  const server = createServer(async (incoming, response) => {
    const body = await buffer(incoming).catch(() => undefined);
    if (!body) return;
    const request = { method: incoming.method, url: incoming.url, headers: incoming.headers, body, fault };
    observe(request);
    if (request.fault === 'hang') return;
    if (request.fault === 'reset') return incoming.socket.resetAndDestroy();
    if (delay) await sleep(delay);
    const reply = await handle(request);
    response.writeHead(reply.status ?? 200, { 'content-type': 'application/json', ...reply.headers });
    response.end(typeof reply.body === 'string' ? reply.body : JSON.stringify(reply.body));
  });
  const listen = (port) => once(server.listen(port, '127.0.0.1'), 'listening');
  const stop = async () => {
    if (!server.listening) return;
    const closed = once(server.close(), 'close');
    server.closeAllConnections();
    await closed;
  };
  await listen(0);
  const { port } = server.address();

  return {
    url: `http://127.0.0.1:${port}`,
    stop,
    setDelay(milliseconds) {
      delay = milliseconds;
    },
    /** One of FAULTS, or nothing to mend the server. */
    async setFault(next) {
      fault = next;
      if (fault === 'refuse') await stop();
      else if (!server.listening) await listen(port);
    },
  };
}
