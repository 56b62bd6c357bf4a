import { KmsError, toKmsError, unavailable, type ErrorCode } from '../../errors.js';

/** A call that the library refused. It stays inside the adapter. */
export class CallFailure extends Error {
  constructor(
    readonly method: string,
    readonly code: string,
  ) {
    super(`${method} gave ${code}`);
  }
}

export function failedWith(error: unknown, codes: RegExp): error is CallFailure {
  return error instanceof CallFailure && codes.test(error.code);
}

/** For `catch`: lets the given outcomes pass. */
export function ignore(codes: RegExp): (error: unknown) => undefined {
  return (error) => {
    if (failedWith(error, codes)) return undefined;
    throw error;
  };
}

/** A new session, a new login or a new search may cure these. */
export const STALE =
  /^CKR_(SESSION_(HANDLE_INVALID|CLOSED)|USER_NOT_LOGGED_IN|CRYPTOKI_NOT_INITIALIZED|(KEY|OBJECT)_HANDLE_INVALID|OPERATION_(ACTIVE|NOT_INITIALIZED)|DEVICE_REMOVED|TOKEN_NOT_PRESENT)$/;
export const DEVICE_TROUBLE = /^CKR_(DEVICE_|HOST_MEMORY|TOKEN_NOT_RECOGNIZED)|^THREAD_ENDED$/;
export const BAD_PIN = /^CKR_(PIN_|USER_PIN_NOT_INITIALIZED)/;

const REFUSALS: [RegExp, ErrorCode, string][] = [
  [/KEY_FUNCTION_NOT_PERMITTED/, 'ERR_KEY_DISABLED', 'the key is disabled, or not meant for this'],
  [
    /ACTION_PROHIBITED|READ_ONLY|WRITE_PROTECTED|FUNCTION_REJECTED/,
    'ERR_ACCESS_DENIED',
    'the token forbids it',
  ],
  [/KEY_TYPE_INCONSISTENT/, 'ERR_INVALID_ARGUMENT', 'the key has another purpose'],
  [/ARGUMENTS_BAD|DATA_LEN_RANGE|DATA_INVALID/, 'ERR_INVALID_ARGUMENT', 'the token refuses the input'],
  [
    /MECHANISM_|TEMPLATE_|ATTRIBUTE_|KEY_SIZE_RANGE|NOT_SUPPORTED|DOMAIN_PARAMS/,
    'ERR_UNSUPPORTED',
    'the token does not support it',
  ],
];

export function translateError(error: unknown): KmsError {
  if (!(error instanceof CallFailure)) return toKmsError(error);
  const { method, code } = error;
  const say = (cause: string): string => `PKCS#11 ${method} failed: ${cause} (${code})`;

  if (BAD_PIN.test(code)) {
    return unavailable('credentials', say('the PIN was refused, and is not tried again until a restart'));
  }
  if (code === 'CKR_USER_NOT_LOGGED_IN') return unavailable('credentials', say('the login does not hold'));
  if (code === 'CKR_DEVICE_MEMORY' && method.startsWith('C_GenerateKey')) {
    return new KmsError('ERR_LIMIT_EXCEEDED', say('the token is full'));
  }
  if (/SESSION_COUNT|DEVICE_MEMORY/.test(code)) {
    return unavailable('throttled', say('the token is busy; a lower maxSessions may help'));
  }
  const refusal = REFUSALS.find(([codes]) => codes.test(code));
  return refusal
    ? new KmsError(refusal[1], say(refusal[2]))
    : unavailable('outage', say('the token is failing'));
}
