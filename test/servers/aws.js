import { randomBytes } from 'node:crypto';
import { createKms, Refusal } from './aws-kms.js';
import { startHttpServer } from './http-server.js';

const headers = { 'content-type': 'application/x-amz-json-1.1' };
const refusal = (type, status = 400) => ({ status, headers, body: { __type: type } });

const FAULT_REPLIES = {
  nonsense: { headers, body: { KeyId: 'nonsense' } },
  error: refusal('KMSInternalException', 500),
  throttle: refusal('ThrottlingException'),
  credentials: refusal('UnrecognizedClientException'),
  deny: refusal('AccessDeniedException'),
};

/**
 * A stand-in for AWS KMS in one region. It checks the access key and region of a request, not its
 * signature. `intercept(operation, input, proceed)` may answer in the service's place, or throw a `Refusal`.
 * Other overrides go into `options`.
 */
export async function startAwsServer({
  region = 'us-east-1',
  accountId = '111122223333',
  intercept = (operation, input, proceed) => proceed(),
  ...overrides
} = {}) {
  const options = {
    region,
    accessKeyId: 'test-access-key',
    secretAccessKey: 'test-secret-key',
    ...overrides,
  };
  const kms = createKms({ region, accountId });
  const calls = { wrap: 0, unwrap: 0, total: 0 };

  const operationOf = (request) => request.headers['x-amz-target']?.replace('TrentService.', '');
  function isAuthenticated(request) {
    const [, accessKeyId, scope] =
      /Credential=([^/]+)\/\d+\/([^/]+)\/kms\//.exec(request.headers.authorization) ?? [];
    return accessKeyId === options.accessKeyId && scope === region;
  }

  function count(request) {
    if (!isAuthenticated(request)) return;
    calls.total++;
    if (operationOf(request) === 'Encrypt') calls.wrap++;
    if (operationOf(request) === 'Decrypt') calls.unwrap++;
  }

  async function handle(request) {
    if (!isAuthenticated(request)) return FAULT_REPLIES.credentials;
    if (request.fault in FAULT_REPLIES) return FAULT_REPLIES[request.fault];
    const operation = operationOf(request);
    if (!Object.hasOwn(kms.operations, operation)) return refusal('UnknownOperationException');
    try {
      const input = JSON.parse(request.body);
      const body = await intercept(operation, input, () => kms.operations[operation](input));
      if (request.fault === 'wrong-key' && operation === 'Decrypt') {
        body.Plaintext = randomBytes(Buffer.byteLength(body.Plaintext, 'base64')).toString('base64');
      }
      return { headers, body: body ?? '' };
    } catch (error) {
      if (error instanceof Refusal) return { status: 400, headers, body: error.body };
      throw error;
    }
  }

  const { url, setFault, setDelay, stop } = await startHttpServer(handle, count);
  return {
    options: { ...options, endpoint: url },
    calls,
    setFault,
    setDelay,
    stop,
    /** The service's state and operations, for a test to read or change behind the client's back. */
    kms,
    rotate: async (keyId) => kms.rotate(`alias/${keyId}`),
  };
}
