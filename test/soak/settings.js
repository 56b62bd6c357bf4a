/** Short, so that breakers open, recover and open again many times in a run. */
export const GUARD = { timeout: 1000, retries: 1, failureThreshold: 3, recoveryTimeout: 400 };
export const HEDGE_DELAY = 100;
/** Small, so that keys are evicted, used up and renewed all the time. */
export const CACHE = { capacity: 128, maxAge: 2000, maxMessages: 25 };

/** Each key is written by an instance of its own, under this policy. Either instance reads both. */
export const POLICIES = {
  orders: { minCopies: 1, requiredProviders: [] },
  ledger: { minCopies: 2, requiredProviders: ['gcp-kms'] },
};
export const KEYS = Object.keys(POLICIES);
