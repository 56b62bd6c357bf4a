import type { AccessToken, GetTokenOptions, TokenCredential } from '@azure/identity';
import { until } from '../../abort.js';
import { errorName, unavailable } from '../../errors.js';
import type { AzureTokenCredential } from './options.js';

const RENEW_BEFORE_MS = 120_000;
const RENEW_PAUSE_MS = 10_000;
const EXPIRY_MARGIN_MS = 5000;
/** A fetch serves many calls, so no one call's signal may end it; but a silent one must end some time. */
const FETCH_LIMIT_MS = 30_000;

interface Held {
  readonly audience: string;
  readonly token: string;
  readonly expiresAt: number;
  renewAt: number;
}

/**
 * Holds the access token in the SDK's stead. The SDK renews tokens in a promise that nobody awaits: while
 * Entra ID is down it keeps the process alive with retries, and then ends it with an unhandled rejection.
 * Told that each token has expired, it asks here for every request and awaits the answer.
 */
export class TokenCache implements TokenCredential {
  readonly #source: AzureTokenCredential;
  readonly #fetching = new Map<string, { done: Promise<Held>; controller: AbortController }>();
  #held?: Held;

  constructor(source: AzureTokenCredential) {
    this.#source = source;
  }

  async getToken(scope: string | string[], options: GetTokenOptions = {}): Promise<AccessToken> {
    const scopes = [scope].flat();
    const audience = JSON.stringify([scopes, options.tenantId]);
    // A claims challenge says that the token was revoked.
    if (options.claims) this.#held = undefined;
    let held = this.#held;
    if (held?.audience !== audience || Date.now() >= held.expiresAt) {
      held = await this.#fetchOnce(audience, scopes, options);
    } else if (Date.now() >= held.renewAt) {
      held.renewAt = Date.now() + RENEW_PAUSE_MS;
      // The held token serves on. Once it has expired, callers see the failure.
      this.#fetchOnce(audience, scopes, options).catch(() => {});
    }
    return { token: held.token, expiresOnTimestamp: 0 };
  }

  close(): void {
    this.#held = undefined;
    for (const { controller } of this.#fetching.values()) controller.abort();
  }

  #fetchOnce(audience: string, scopes: string[], options: GetTokenOptions): Promise<Held> {
    const request = audience + (options.claims ?? '');
    const running = this.#fetching.get(request);
    if (running) return running.done;
    const controller = new AbortController();
    const timer = setTimeout(() => controller.abort(), FETCH_LIMIT_MS).unref();
    const done = this.#fetch(audience, scopes, options, controller.signal).finally(() => {
      clearTimeout(timer);
      this.#fetching.delete(request);
    });
    this.#fetching.set(request, { done, controller });
    return done;
  }

  async #fetch(
    audience: string,
    scopes: string[],
    options: GetTokenOptions,
    abortSignal: AbortSignal,
  ): Promise<Held> {
    let fresh;
    try {
      fresh = await until(
        abortSignal,
        Promise.resolve(this.#source.getToken(scopes, { ...options, abortSignal })),
      );
    } catch (error) {
      throw unavailable('credentials', `cannot get an Azure access token (${errorName(error)})`);
    }
    if (!fresh?.token) throw unavailable('credentials', 'the Azure credential gave no access token');
    const expiry = fresh.expiresOnTimestamp || 0;
    this.#held = {
      audience,
      token: fresh.token,
      expiresAt: expiry - EXPIRY_MARGIN_MS,
      renewAt: Math.max(expiry - RENEW_BEFORE_MS, Date.now() + RENEW_PAUSE_MS),
    };
    return this.#held;
  }
}
