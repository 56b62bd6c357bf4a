import { KmsError } from './errors.js';

export function aborted(): KmsError {
  return new KmsError('ERR_ABORTED', 'the call was aborted');
}

export function closed(): KmsError {
  return new KmsError('ERR_CLOSED', 'the service has been closed');
}

/**
 * Settles with `work`, or rejects with the signal's reason as soon as that fires. SDKs do not all honour
 * a signal, so a result can still come later: it goes to `discard`.
 */
export function until<T>(signal: AbortSignal, work: Promise<T>, discard?: (late: T) => void): Promise<T> {
  return new Promise((resolve, reject) => {
    const stop = (): void => reject(signal.reason as Error);
    if (signal.aborted) stop();
    else signal.addEventListener('abort', stop, { once: true });
    work
      .then((result) => (signal.aborted ? discard?.(result) : resolve(result)))
      .catch(reject)
      .finally(() => signal.removeEventListener('abort', stop));
  });
}
