import type { KeyClientOptions } from '@azure/keyvault-keys';
import { badReply } from './errors.js';

/** A step in the SDK's request pipeline. `perCall` runs before its authentication, and `perRetry` after. */
export type Policy = NonNullable<KeyClientOptions['additionalPolicies']>[number];

function step(name: string, position: Policy['position'], send: Policy['policy']['sendRequest']): Policy {
  return { position, policy: { name: `polykms-${name}`, sendRequest: send } };
}

/** The SDK would send the token to any host that a listing names for its next page. */
export function stayInVault(origin: string): Policy {
  return step('stay-in-vault', 'perCall', async (request, next) => {
    if (new URL(request.url).origin !== origin) throw badReply(origin, 'points to another host');
    return next(request);
  });
}

/**
 * The SDK sends its first request without the body, to learn where to get a token. If a concurrent request
 * learns that first, the SDK forgets to put the body back.
 */
export function keepBodies(): Policy[] {
  const bodies = new WeakMap<object, string>();
  return [
    step('note-body', 'perCall', (request, next) => {
      if (typeof request.body === 'string') bodies.set(request, request.body);
      return next(request);
    }),
    step('restore-body', 'perRetry', (request, next) => {
      if (request.headers.has('authorization')) request.body ??= bodies.get(request);
      return next(request);
    }),
  ];
}

/**
 * A `CryptographyClient` reads its key first, and from then on refuses to unwrap once that key has expired,
 * although the vault would. Denied the read, it leaves every decision to the vault. Denying it here also
 * saves the round trip.
 */
export function denyReads(): Policy {
  return step('deny-reads', 'perCall', async (request, next) =>
    request.method === 'GET'
      ? { request, status: 403, headers: request.headers, bodyAsText: '{"error":{"code":"Forbidden"}}' }
      : next(request),
  );
}

/** The SDK gives a listing's signal to the first page only. */
export function abortWith(signal: AbortSignal): Policy {
  return step('abort-with', 'perCall', (request, next) => {
    request.abortSignal = signal;
    return next(request);
  });
}

/** The SDK stumbles over an error reply without a body, and loses its status. */
export function keepStatus(): Policy {
  return step('keep-status', 'perCall', async (request, next) => {
    const response = await next(request);
    if (response.status >= 400) response.bodyAsText ||= '{}';
    return response;
  });
}
