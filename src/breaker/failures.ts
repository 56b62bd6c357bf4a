import { type ErrorCode, KmsError, type ProviderFailure } from '../errors.js';

export function failureOf(provider: string, { code, message, reason }: KmsError): ProviderFailure {
  return Object.freeze(reason ? { provider, code, message, reason } : { provider, code, message });
}

/** For a provider that was still silent when the call went on without it. */
export function notWaitedFor(provider: string): ProviderFailure {
  return Object.freeze({
    provider,
    code: 'ERR_PROVIDER_UNAVAILABLE',
    message: 'it had not answered yet',
    reason: 'timeout',
  });
}

export function listFailures(causes: readonly ProviderFailure[]): string {
  return causes.map(({ provider, message }) => `${provider}: ${message}`).join('; ');
}

/** Facts about the key or the input. Where every provider gives the same one, it is the call's code too. */
const UNANIMOUS = new Set<ErrorCode>([
  'ERR_KEY_NOT_FOUND',
  'ERR_KEY_DISABLED',
  'ERR_INVALID_CIPHERTEXT',
  'ERR_NO_USABLE_COPY',
  'ERR_INVALID_ARGUMENT',
  'ERR_UNSUPPORTED',
]);

export function allFailed(causes: readonly ProviderFailure[]): KmsError {
  const first = causes[0]?.code;
  const agreed = first && UNANIMOUS.has(first) && causes.every(({ code }) => code === first);
  const message = `All KMS providers failed: ${listFailures(causes)}`;
  return new KmsError(agreed ? first : 'ERR_ALL_PROVIDERS_FAILED', message, { causes });
}

export type OnDenied = 'failover' | 'stop';

/** The error that ends the whole call, if one provider's failure does. */
export function fatal(failure: ProviderFailure, onDenied: OnDenied): KmsError | undefined {
  const { code, message } = failure;
  if (code === 'ERR_ABORTED' || code === 'ERR_CLOSED') return new KmsError(code, message);
  if (onDenied === 'stop' && (code === 'ERR_ACCESS_DENIED' || code === 'ERR_KEY_DISABLED')) {
    return new KmsError(code, listFailures([failure]), { causes: [failure] });
  }
  return undefined;
}
