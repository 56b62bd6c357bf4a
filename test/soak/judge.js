import { GUARD, HEDGE_DELAY, POLICIES } from './settings.js';

/** A request can join provider calls that another began this long before its end. It covers reconnecting too. */
const SHARED_CALL = GUARD.timeout + 3 * HEDGE_DELAY;

/** What a provider may report under each fault. A fault excuses nothing else. */
const SYMPTOMS = {
  refuse: ['outage'],
  reset: ['outage'],
  error: ['outage'],
  // The second, where the instance has never seen the file.
  'missing-file': ['outage', 'ERR_KEY_NOT_FOUND'],
  hang: ['timeout'],
  'slow-credentials': ['timeout'],
  nonsense: ['bad-reply'],
  throttle: ['throttled'],
  credentials: ['credentials'],
  deny: ['ERR_ACCESS_DENIED'],
  'wrong-key': ['ERR_INVALID_CIPHERTEXT'],
  'useless-copy': [],
};
const COUNTS_ON_BREAKER = (kind) => SYMPTOMS[kind].some((symptom) => !symptom.startsWith('ERR_'));

/** From the strongest excuse to the weakest. A request is counted under the weakest that it needed. */
export const EXCUSES = {
  fault: 'a fault during the request',
  ended: 'a fault that had only just ended',
  breaker: 'a breaker not yet closed after a fault',
  stall: 'a timeout while this process stood still',
};

const overlaps = (from, to) => (span) => span.from <= to && span.to >= from;

/**
 * Decides whether a failed request's policy could have been met. `faults` maps each provider to its
 * `{ kind, from, to }`, and `stalled(from, to)` says for how long the process did not run.
 */
export class Judge {
  /** Breakers that opened without a reason or stayed open too long. Those would excuse anything. */
  misbehaviour = [];
  openings = 0;
  /** Instance and provider → the spans in which its breaker was not closed. */
  #unclosed = new Map();

  constructor(faults, stalled) {
    this.faults = faults;
    this.stalled = stalled;
  }

  breakerChanged(instance, { provider, state, previous }, now) {
    const spans = this.#spansOf(instance, provider);
    const last = spans.at(-1);
    if (previous !== 'CLOSED') last.to = now;
    if (state !== 'CLOSED') spans.push({ from: now, to: Infinity });

    if (previous === 'OPEN' && now - last.from - this.stalled(last.from, now) > 2 * GUARD.recoveryTimeout) {
      this.misbehaviour.push(`${provider}'s breaker stayed open for ${Math.round(now - last.from)} ms`);
    }
    if (state !== 'OPEN') return;
    this.openings++;
    const from = this.#lookBack(now);
    const faults = this.faults[provider].filter(overlaps(from, now));
    if (!faults.some(({ kind }) => COUNTS_ON_BREAKER(kind)) && !this.#starved(from, now)) {
      this.misbehaviour.push(`${provider}'s breaker opened without a fault that counts`);
    }
  }

  /**
   * A key of EXCUSES, or nothing if the request was lost. `holders` is set for a read, and names the providers
   * with a good copy. A provider that the error does not blame counts as able, whatever its faults.
   */
  excuse({ instance, keyId, holders, started, ended }, causes = []) {
    const excuses = new Map(
      causes.map((cause) => [cause.provider, this.#excuseFor(instance, cause, started, ended)]),
    );
    const { minCopies, requiredProviders } = holders
      ? { minCopies: 1, requiredProviders: [] }
      : POLICIES[keyId];
    let able = holders ?? Object.keys(this.faults);
    return Object.keys(EXCUSES).find((excuse) => {
      able = able.filter((name) => excuses.get(name) !== excuse);
      return able.length < minCopies || requiredProviders.some((name) => !able.includes(name));
    });
  }

  #excuseFor(instance, { provider, code, reason }, started, ended) {
    const from = Math.min(started, this.#lookBack(ended));
    const faults = this.faults[provider].filter(overlaps(from, ended));
    if (reason === 'breaker-open') {
      if (!this.#spansOf(instance, provider).some(overlaps(from, ended))) return undefined;
      const isDown = faults.filter(overlaps(started, ended)).some(({ kind }) => COUNTS_ON_BREAKER(kind));
      return isDown ? 'fault' : 'breaker';
    }
    const fitting = faults.filter(({ kind }) => SYMPTOMS[kind].includes(reason ?? code));
    if (fitting.length > 0) return fitting.some(overlaps(started, ended)) ? 'fault' : 'ended';
    return reason === 'timeout' && this.#starved(from, ended) ? 'stall' : undefined;
  }

  /** Timers are late by as much as the process stood still, and a late deadline is put off once. */
  #lookBack(time) {
    const stalled = this.stalled(time - SHARED_CALL, time);
    return time - SHARED_CALL - (stalled > 0 ? stalled + GUARD.timeout : 0);
  }

  #starved(from, to) {
    return this.stalled(from, to) > GUARD.timeout / 2;
  }

  #spansOf(instance, provider) {
    const id = `${instance} ${provider}`;
    if (!this.#unclosed.has(id)) this.#unclosed.set(id, []);
    return this.#unclosed.get(id);
  }
}
