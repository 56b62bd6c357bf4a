import type { KmsError, ProviderFailure } from '../errors.js';
import { allFailed, failureOf, fatal, notWaitedFor, type OnDenied } from './failures.js';
import type { GuardedProvider } from './guarded-provider.js';

export interface HedgeOptions<T> {
  readonly hedgeDelay: number;
  readonly onDenied: OnDenied;
  /** Told of each provider that is asked because the one before it is silent. */
  readonly onHedge: (provider: string) => void;
  /** Gets the answers that lost. */
  readonly discard?: (late: T) => void;
}

export interface Answer<T> {
  readonly value: T;
  readonly provider: string;
  /** Why each provider before it in the order did not serve. */
  readonly passed: readonly ProviderFailure[];
}

/**
 * Asks the providers in order, moving on after a failure or after `hedgeDelay` of silence. Calls that
 * lose run on, so that their breakers learn. `providers` must not be empty.
 */
export function firstAnswer<T>(
  providers: readonly GuardedProvider[],
  ask: (provider: GuardedProvider) => Promise<T>,
  { hedgeDelay, onDenied, onHedge, discard }: HedgeOptions<T>,
): Promise<Answer<T>> {
  return new Promise((resolve, reject) => {
    const failed = new Map<string, ProviderFailure>();
    let next = 0;
    let timer: NodeJS.Timeout | undefined;
    let done = false;

    const stop = (): void => {
      done = true;
      clearTimeout(timer);
    };
    const failuresBefore = (end: number): ProviderFailure[] =>
      providers.slice(0, end).map(({ name }) => failed.get(name) ?? notWaitedFor(name));

    const askNext = async (): Promise<void> => {
      clearTimeout(timer);
      const index = next++;
      const provider = providers[index]!;
      const following = providers[next];
      // With 'stop', a slow denial must not lose a race against another provider's answer.
      if (following && onDenied !== 'stop') {
        timer = setTimeout(() => {
          onHedge(following.name);
          void askNext();
        }, hedgeDelay);
      }
      try {
        const value = await ask(provider);
        if (done) return discard?.(value);
        stop();
        resolve({ value, provider: provider.name, passed: failuresBefore(index) });
      } catch (error) {
        if (done) return;
        const failure = failureOf(provider.name, error as KmsError);
        failed.set(provider.name, failure);
        const ending =
          fatal(failure, onDenied) ??
          (failed.size === providers.length ? allFailed(failuresBefore(next)) : undefined);
        if (ending) {
          stop();
          reject(ending);
        } else if (next < providers.length) {
          void askNext();
        }
      }
    };
    void askNext();
  });
}
