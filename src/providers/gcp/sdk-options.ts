import { createRequire } from 'node:module';
import { quote, unavailable, type KmsError } from '../../errors.js';
import { readTextFile } from '../../text-file.js';
import { parseEndpoint } from './endpoint.js';
import type { GcpOptions } from './options.js';

const channelOptions = {
  // Calls fail at once until the next attempt to reconnect, which by default is up to two minutes away.
  'grpc.initial_reconnect_backoff_ms': 100,
  'grpc.max_reconnect_backoff_ms': 250,
  'grpc.dns_min_time_between_resolutions_ms': 500,
  // Otherwise all clients in the process share connections, and with them failures and backoff.
  'grpc.use_local_subchannel_pool': 1,
  // Notices a connection that died without a word. Pings go out only while calls are waiting.
  'grpc.keepalive_time_ms': 30_000,
  'grpc.keepalive_timeout_ms': 5_000,
  'grpc.enable_retries': 0,
  'grpc.service_config_disable_resolution': 1,
  // Its registry would hold on to every channel that the SDK opens beside ours.
  'grpc.enable_channelz': 0,
  'grpc.max_receive_message_length': 16 * 2 ** 20,
};

/** What the SDK's client is built with. Reads the credentials file anew each time. */
export async function sdkOptions(options: GcpOptions): Promise<Record<string, unknown>> {
  const endpoint = options.endpoint === undefined ? undefined : parseEndpoint(options.endpoint);
  return {
    ...channelOptions,
    projectId: options.projectId,
    credentials: await loadCredentials(options),
    ...(endpoint && { apiEndpoint: endpoint.host, port: endpoint.port }),
    ...(endpoint?.tls === false && withoutTls()),
    ...options.clientOptions,
    // Over REST, calls cannot be cancelled and errors hold the request's plaintext.
    fallback: false,
  };
}

/** The SDK could read the file, but not with a byte-order mark or as UTF-16. */
async function loadCredentials({ credentials, keyFilename }: GcpOptions): Promise<object | undefined> {
  if (keyFilename === undefined) {
    return typeof credentials === 'string' ? parseCredentials(credentials, 'credentials') : credentials;
  }
  const text = await readTextFile(keyFilename, 'the credentials file').catch((error: KmsError) => {
    throw unavailable('credentials', error.message);
  });
  return parseCredentials(text, `the credentials file ${quote(keyFilename)}`);
}

function parseCredentials(text: string, what: string): object {
  try {
    const parsed: unknown = JSON.parse(text.trim());
    // The SDK would take `null` as leave to use the default credentials.
    if (parsed && typeof parsed === 'object') return parsed;
  } catch {
    // The parser's message quotes the text.
  }
  throw unavailable('credentials', `${what} must hold a JSON object`);
}

interface Gax {
  grpc: { credentials: { createInsecure(): unknown } };
  googleAuthLibrary: { OAuth2Client: new () => unknown };
}

function withoutTls(): object {
  // gRPC accepts only credentials from its own copy of the library, so find the one that the SDK uses.
  const sdkPath = createRequire(import.meta.url).resolve('@google-cloud/kms');
  const { grpc, googleAuthLibrary } = createRequire(sdkPath)('google-gax') as Gax;
  // No token is sent, but without a client of some kind the SDK goes looking for default credentials.
  return { sslCreds: grpc.credentials.createInsecure(), authClient: new googleAuthLibrary.OAuth2Client() };
}
