import { errorName, KmsError, unavailable, type ErrorCode } from '../../errors.js';

const status = {
  invalidArgument: 3,
  deadlineExceeded: 4,
  notFound: 5,
  alreadyExists: 6,
  permissionDenied: 7,
  resourceExhausted: 8,
  failedPrecondition: 9,
  unauthenticated: 16,
};

/** Stays within the adapter, which always has a better answer than to pass it on. */
export class NameTaken extends KmsError {}

/** The service's text only picks the message: none of it is repeated, bar a state's name. */
export function translate(error: unknown, method: string, resource: string): KmsError {
  const { code, details } = (error ?? {}) as { code?: unknown; details?: unknown };
  const text = typeof details === 'string' ? details : '';

  // gRPC passes on whatever code the token source's error had.
  if (text.startsWith('Getting metadata from plugin failed')) {
    return unavailable('credentials', 'cannot get an access token for Cloud KMS with these credentials');
  }
  switch (code) {
    case status.invalidArgument:
      if (text.includes('checksum in field')) {
        return unavailable('outage', `a request for ${resource} was damaged on its way to Cloud KMS`);
      }
      return method === 'decrypt'
        ? new KmsError('ERR_INVALID_CIPHERTEXT', `${resource} does not open this ciphertext in this context`)
        : new KmsError('ERR_INVALID_ARGUMENT', `Cloud KMS refused ${method} on ${resource} as invalid`);
    case status.notFound:
      return new KmsError('ERR_KEY_NOT_FOUND', `Cloud KMS has no ${resource}`);
    case status.alreadyExists:
      return new NameTaken('ERR_INVALID_ARGUMENT', `the name is already taken in ${resource}`);
    case status.permissionDenied:
      return projectIsOff(text, resource) ?? denied(`Cloud KMS denied ${method} on ${resource}`);
    case status.failedPrecondition:
      return projectIsOff(text, resource) ?? unusable(text, method, resource);
    case status.resourceExhausted:
      return unavailable('throttled', `Cloud KMS has no quota left for ${method} on ${resource}`);
    case status.unauthenticated:
      return unavailable('credentials', 'Cloud KMS did not accept the credentials');
    case status.deadlineExceeded:
      return unavailable('timeout', `Cloud KMS did not finish ${method} on ${resource} in time`);
    default: {
      const cause = typeof code === 'number' ? `gRPC status ${code}` : errorName(error);
      return unavailable('outage', `Cloud KMS is unreachable or failed ${method} on ${resource} (${cause})`);
    }
  }
}

export function badReply(what: string, resource: string): KmsError {
  return unavailable('bad-reply', `Cloud KMS answered for ${resource} with ${what}`);
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is KmsError {
  return error instanceof KmsError && codes.includes(error.code);
}

/** Whether a failure concerns one key alone, so that the next of a list is worth a try. */
export function isAboutKey(error: unknown): error is KmsError {
  return hasCode(
    error,
    'ERR_INVALID_CIPHERTEXT',
    'ERR_INVALID_ARGUMENT',
    'ERR_KEY_NOT_FOUND',
    'ERR_KEY_DISABLED',
    'ERR_ACCESS_DENIED',
  );
}

function denied(message: string): KmsError {
  return new KmsError('ERR_ACCESS_DENIED', message);
}

// No outage: a mapped key may lie in another project, and naming it must not open the breaker.
function projectIsOff(text: string, resource: string): KmsError | undefined {
  return /API has not been used|billing (is|to be|must be|account) /i.test(text)
    ? denied(`the Cloud KMS API or billing is turned off for the project of ${resource}`)
    : undefined;
}

function unusable(text: string, method: string, resource: string): KmsError {
  if (text.includes('incorrect key purpose')) {
    return new KmsError('ERR_INVALID_ARGUMENT', `${resource} is the wrong kind of key for ${method}`);
  }
  const state = /current state is: ([A-Z_]{1,32})\b/.exec(text)?.[1] ?? 'not ready for use';
  return new KmsError('ERR_KEY_DISABLED', `cannot use ${resource} for ${method}: the version is ${state}`);
}
