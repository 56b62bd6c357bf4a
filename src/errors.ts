/** What went wrong. Codes are stable; later releases may add more. */
export type ErrorCode =
  | 'ERR_CONFIG'
  | 'ERR_INVALID_ARGUMENT'
  | 'ERR_INVALID_CIPHERTEXT'
  | 'ERR_CONTEXT_MISMATCH'
  | 'ERR_LIMIT_EXCEEDED'
  | 'ERR_NO_USABLE_COPY'
  | 'ERR_KEY_NOT_FOUND'
  | 'ERR_KEY_DISABLED'
  | 'ERR_ACCESS_DENIED'
  | 'ERR_UNAUTHENTICATED'
  | 'ERR_RATE_LIMITED'
  | 'ERR_PROVIDER_UNAVAILABLE'
  | 'ERR_TOO_FEW_COPIES'
  | 'ERR_ALL_PROVIDERS_FAILED'
  | 'ERR_NOT_FOUND'
  | 'ERR_CONFLICT'
  | 'ERR_UNSUPPORTED'
  | 'ERR_AUDIT_FAILED'
  | 'ERR_IO'
  | 'ERR_STORE'
  | 'ERR_STORE_UNAVAILABLE'
  | 'ERR_ABORTED'
  | 'ERR_CLOSED'
  | 'ERR_INTERNAL';

/** Why a provider is unavailable. */
export type UnavailableReason =
  'outage' | 'timeout' | 'throttled' | 'credentials' | 'bad-reply' | 'breaker-open';

/** One provider's part in a failure. */
export interface ProviderFailure {
  readonly provider: string;
  readonly code: ErrorCode;
  readonly message: string;
  readonly reason?: UnavailableReason;
}

interface Details {
  reason?: UnavailableReason;
  causes?: readonly ProviderFailure[];
}

/**
 * Every failure. It never has a `cause`: the errors of cloud SDKs and database drivers hold
 * requests, with keys and credentials in them.
 */
export class KmsError extends Error {
  override readonly name = 'KmsError';
  readonly code: ErrorCode;
  /** Set with `ERR_PROVIDER_UNAVAILABLE`. */
  declare readonly reason?: UnavailableReason;
  /** What each provider said, where several were asked. */
  declare readonly causes?: readonly ProviderFailure[];

  constructor(code: ErrorCode, message: string, { reason, causes }: Details = {}) {
    super(message);
    this.code = code;
    if (reason) this.reason = reason;
    if (causes) this.causes = causes;
  }
}

/** The only kind of failure that counts on a breaker. */
export function unavailable(reason: UnavailableReason, message: string): KmsError {
  return new KmsError('ERR_PROVIDER_UNAVAILABLE', message, { reason });
}

/** Names a foreign error by its code or class alone, because its message may quote a secret. */
export function errorName(error: unknown): string {
  try {
    const { code, name } = error as { code?: unknown; name?: unknown };
    const label = [code, name].find((text) => typeof text === 'string' && /^[\w.-]{1,64}$/.test(text));
    if (label) return label as string;
  } catch {
    // Anything can be thrown, even null or an object whose getters throw.
  }
  return 'unknown error';
}

export function toKmsError(error: unknown): KmsError {
  return error instanceof KmsError
    ? error
    : new KmsError('ERR_INTERNAL', `unexpected failure (${errorName(error)})`);
}

/** For trouble that no caller would hear of. Programs can tell ours by its name. */
export function emitWarning(message: string): void {
  process.emitWarning(message, 'PolykmsWarning');
}

/** Puts untrusted text into a message as one short line that cannot steer a terminal. */
export function quote(text: string): string {
  return escapeControls(JSON.stringify(text.length > 200 ? `${text.slice(0, 200)}…` : text));
}

/** Writes control, direction and line-break characters as JSON escapes. */
export function escapeControls(text: string): string {
  return text.replace(
    /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
