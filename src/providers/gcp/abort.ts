import { KmsError } from '../../errors.js';

export function aborted(): KmsError {
  return new KmsError('ERR_ABORTED', 'the call to Cloud KMS was cancelled');
}

/** Stops waiting for work that other calls share, and leaves it running for them. */
export function untilAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(aborted());
    if (signal.aborted) giveUp();
    signal.addEventListener('abort', giveUp);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', giveUp));
  });
}
