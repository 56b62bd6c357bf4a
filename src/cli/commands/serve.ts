import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Command } from 'commander';
import { errorName, quote } from '../../errors.js';
import { createMonitoringHandler } from '../../monitoring/handler.js';
import type { KMSIntegrationService } from '../../service.js';
import { wholeNumber } from '../arguments.js';
import { CliError, usageError } from '../errors.js';
import { print } from '../output.js';
import { withService } from '../session.js';

interface Options {
  host: string;
  port: number;
}

/** Milliseconds that requests in flight get after a signal. */
const GRACE = 2000;

export function define(command: Command): void {
  command
    .option('--host <address>', 'the address to listen on', '127.0.0.1')
    .option('--port <number>', 'the port to listen on; 0 takes a free one', wholeNumber(0, 65_535), 8080)
    .action((options: Options) => withService(command, (kms) => serve(kms, options)));
}

async function serve(kms: KMSIntegrationService, { host, port }: Options): Promise<void> {
  // Node would take it for every interface, and it is what an unset variable gives.
  if (host.trim() === '') throw usageError('--host is empty');
  const server = createServer(createMonitoringHandler(kms));
  await once(server.listen(port, host), 'listening').catch((error: unknown) => {
    const message = `cannot listen on ${quote(host)}, port ${port} (${errorName(error)})`;
    throw new CliError('ERR_IO', message, 'choose another --host or --port');
  });
  const stopped = new Promise((stop) => process.once('SIGTERM', stop).once('SIGINT', stop));
  const bound = server.address() as AddressInfo;
  print(
    `Listening on http://${bound.family === 'IPv6' ? `[${bound.address}]` : bound.address}:${bound.port}`,
  );

  await stopped;
  setTimeout(() => server.closeAllConnections(), GRACE).unref();
  await once(server.close(), 'close');
}
