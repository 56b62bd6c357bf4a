import { KmsError } from '../errors.js';

export function aborted(): KmsError {
  return new KmsError('ERR_ABORTED', 'the call was given up');
}

/** Stops waiting when `signal` fires. The work goes on, and `discard` gets its late result. */
export function untilAborted<T>(
  work: Promise<T>,
  signal: AbortSignal,
  discard?: (late: T) => void,
): Promise<T> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(aborted());
    if (signal.aborted) giveUp();
    else signal.addEventListener('abort', giveUp, { once: true });
    void work
      .then((result) => (signal.aborted ? discard?.(result) : resolve(result)), reject)
      .finally(() => signal.removeEventListener('abort', giveUp));
  });
}
