import { X509Certificate } from 'node:crypto';
import http from 'node:http';
import https from 'node:https';
import { errorName, KmsError, unavailable } from '../../errors.js';
import { allocKey, wipe } from '../../key-bytes.js';
import { readTextFile } from '../../text-file.js';
import { aborted } from '../../abort.js';
import type { TransitOptions } from './options.js';

const MAX_REPLY_BYTES = 16 * 2 ** 20;

export interface Request {
  readonly method: 'GET' | 'POST' | 'DELETE';
  /** Under `/v1/`, and made of checked names only. */
  readonly path: string;
  readonly body?: object;
}

export type Fields = Readonly<Record<string, unknown>>;

export interface Reply {
  readonly status: number;
  /** Empty unless the server sent a JSON object. */
  readonly body: Fields;
}

export function fieldsOf(value: unknown): Fields {
  return typeof value === 'object' && value !== null ? (value as Fields) : {};
}

/** Requests to the configured address and nowhere else: `node:http` follows no redirect. */
export class Connection {
  readonly #options: TransitOptions;
  readonly #transport: typeof http | typeof https;
  readonly #agent: http.Agent;
  #ca?: string[];
  #closed = false;

  constructor(options: TransitOptions) {
    this.#options = options;
    this.#transport = new URL(options.address).protocol === 'https:' ? https : http;
    // Idle sockets are dropped before a load balancer is likely to drop them unannounced.
    this.#agent = new this.#transport.Agent({ keepAlive: true, timeout: 30_000 });
  }

  async prepare(): Promise<void> {
    const { ca, caFile } = this.#options;
    if (this.#ca) return;
    const pem = caFile ? await readTextFile(caFile, 'the CA file') : ca;
    if (pem !== undefined) this.#ca = certificatesIn(pem);
  }

  async send(
    { method, path, body }: Request,
    token: string | undefined,
    signal: AbortSignal,
  ): Promise<Reply> {
    await this.prepare();
    if (this.#closed) throw new KmsError('ERR_CLOSED', 'the transit provider is closed');
    const { address, namespace } = this.#options;
    const text = body ? JSON.stringify(body) : '';
    const payload = allocKey(Buffer.byteLength(text));
    payload.write(text);
    const headers = {
      // Agents and proxies may be set to refuse requests without it.
      'x-vault-request': 'true',
      ...(token && { 'x-vault-token': token }),
      ...(namespace && { 'x-vault-namespace': namespace }),
      ...(body && { 'content-type': 'application/json' }),
    };
    const options = { method, headers, signal, agent: this.#agent, ca: this.#ca };
    try {
      const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
        const url = new URL(`/v1/${path}`, address);
        this.#transport.request(url, options, resolve).on('error', reject).end(payload);
      });
      return { status: response.statusCode ?? 0, body: await readJson(response) };
    } catch (error) {
      if (signal.aborted) throw aborted();
      if (error instanceof KmsError) throw error;
      throw unavailable('outage', `transit at ${address} cannot be reached (${errorName(error)})`);
    } finally {
      wipe(payload);
    }
  }

  close(): void {
    this.#closed = true;
    this.#agent.destroy();
  }
}

async function readJson(response: http.IncomingMessage): Promise<Fields> {
  const chunks: Buffer[] = [];
  let length = 0;
  let whole: Buffer | undefined;
  try {
    for await (const chunk of response as AsyncIterable<Buffer>) {
      chunks.push(chunk);
      length += chunk.length;
      if (length > MAX_REPLY_BYTES) throw unavailable('bad-reply', 'transit sent a reply of over 16 MiB');
    }
    whole = Buffer.concat(chunks);
    return fieldsOf(JSON.parse(whole.toString()));
  } catch (error) {
    if (error instanceof SyntaxError) return {};
    throw error;
  } finally {
    [whole, ...chunks].forEach(wipe);
  }
}

/** Node would ignore what it cannot parse, and every call would then look like an outage. */
function certificatesIn(pem: string): string[] {
  const blocks = pem.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? [''];
  try {
    return blocks.map((block) => new X509Certificate(block.replace(/\s*\n\s*/g, '\n')).toString());
  } catch {
    throw new KmsError('ERR_CONFIG', "transit's ca must be PEM certificates, and caFile a file of them");
  }
}
