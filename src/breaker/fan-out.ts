import { KmsError, type ProviderFailure } from '../errors.js';
import { allFailed, failureOf, fatal, listFailures, notWaitedFor, type OnDenied } from './failures.js';
import type { GuardedProvider } from './guarded-provider.js';

export interface WritePolicy {
  readonly minCopies: number;
  readonly requiredProviders: readonly string[];
  readonly hedgeDelay: number;
  readonly onDenied: OnDenied;
}

export interface FanOutResult<T> {
  readonly results: ReadonlyMap<string, T>;
  /** One for each provider without a result, in fallback order. */
  readonly failures: readonly ProviderFailure[];
}

export function meetsPolicy(policy: WritePolicy, providers: readonly string[]): boolean {
  return (
    providers.length >= policy.minCopies && policy.requiredProviders.every((name) => providers.includes(name))
  );
}

/**
 * Asks every provider at once. One that has been working is waited for until its deadline, since a missing
 * copy costs more than a slow write. Calls that are not waited for run on, so that their breakers learn.
 */
export function fanOut<T>(
  providers: readonly GuardedProvider[],
  ask: (provider: GuardedProvider) => Promise<T>,
  policy: WritePolicy,
): Promise<FanOutResult<T>> {
  return new Promise((resolve, reject) => {
    const results = new Map<string, T>();
    const failed = new Map<string, ProviderFailure>();
    const pending = new Set(providers);
    const suspects = new Set(providers.filter(({ suspect }) => suspect));
    let grace: NodeJS.Timeout | undefined;
    let graceIsOver = false;
    let done = false;

    const stop = (): void => {
      done = true;
      clearTimeout(grace);
    };
    const review = (): void => {
      if (done) return;
      const isMet = meetsPolicy(policy, [...results.keys()]);
      if (pending.size === 0 || (graceIsOver && [...pending].every((provider) => suspects.has(provider)))) {
        stop();
        const failures = providers
          .filter(({ name }) => !results.has(name))
          .map(({ name }) => failed.get(name) ?? notWaitedFor(name));
        if (isMet) resolve({ results, failures });
        else reject(results.size === 0 ? allFailed(failures) : tooFewCopies(policy, results.size, failures));
      } else if (isMet && suspects.size > 0) {
        grace ??= setTimeout(() => {
          graceIsOver = true;
          review();
        }, policy.hedgeDelay);
      }
    };
    const settle = async (provider: GuardedProvider): Promise<void> => {
      try {
        const result = await ask(provider);
        if (!done) results.set(provider.name, result);
      } catch (error) {
        const failure = failureOf(provider.name, error as KmsError);
        failed.set(provider.name, failure);
        const ending = fatal(failure, policy.onDenied);
        if (ending) {
          stop();
          reject(ending);
        }
      }
      pending.delete(provider);
      review();
    };
    for (const provider of providers) void settle(provider);
  });
}

function tooFewCopies(policy: WritePolicy, count: number, causes: readonly ProviderFailure[]): KmsError {
  const required = causes
    .map(({ provider }) => provider)
    .filter((name) => policy.requiredProviders.includes(name));
  const problem = required.length
    ? `The write needs a copy at ${required.join(' and ')}`
    : `The write needs ${policy.minCopies} copies and got ${count}`;
  return new KmsError('ERR_TOO_FEW_COPIES', `${problem}: ${listFailures(causes)}`, { causes });
}
