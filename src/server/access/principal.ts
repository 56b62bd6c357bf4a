import { KmsError, quote } from '../../errors.js';
import type { TokenRow } from '../tables.js';
import { type Capability, type Rule, Rules } from './policy.js';
import { expiryOf, makersOf, policiesOf } from './tokens.js';

/** A known token. It may do only what it and each token that led to it may all do, so making one gains nothing. */
export class Principal {
  readonly accessor: string;
  readonly hash: string;
  readonly name: string;
  readonly admin: boolean;
  /** Its own accessor, then its makers'. */
  readonly lineage: readonly string[];
  readonly expiresAt: number;
  readonly #revoked: boolean;
  readonly #rules: readonly Rules[];

  constructor(row: TokenRow, tokens: ReadonlyMap<string, TokenRow>, policies: ReadonlyMap<string, Rule[]>) {
    this.accessor = row.accessor;
    this.hash = row.hash;
    this.name = row.name;
    this.admin = row.admin === 1;
    this.lineage = [row.accessor, ...makersOf(row)];
    this.expiresAt = expiryOf(row);
    const chain = this.lineage.map((accessor) => tokens.get(accessor));
    this.#revoked = chain.some((link) => link?.revoked_at !== null);
    this.#rules = chain.map((link) => {
      const held = link ? policiesOf(link).map((name) => policies.get(name)) : [];
      // A policy that is gone may have been the one that denied.
      return new Rules(held.every((rules) => rules !== undefined) ? held.flat() : []);
    });
  }

  get isLive(): boolean {
    return !this.#revoked && Date.now() < this.expiresAt;
  }

  allows(capability: Capability, path: string): boolean {
    return this.admin || this.#rules.every((rules) => rules.allows(capability, path));
  }

  allowsSome(capability: Capability, root: string): boolean {
    return this.admin || this.#rules.every((rules) => rules.allowsSome(capability, root));
  }

  need(capability: Capability, path: string): void {
    if (!this.allows(capability, path)) throw denied(`the token lacks ${capability} on ${quote(path)}`);
  }
}

export function denied(message: string): KmsError {
  return new KmsError('ERR_ACCESS_DENIED', message);
}
