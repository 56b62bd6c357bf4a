/** A timer that is this late shows that the process itself was not running. */
const STALL = 100;
const MAX_GRACE = 1000;

/**
 * Calls `expire` after `milliseconds`, and gives the way to cancel. Node runs timers before it reads sockets,
 * so after a pause (a blocked event loop, a frozen container) every call in flight would time out with its
 * answer unread, and every breaker would open. A deadline that was slept through is therefore put off, once.
 */
export function setDeadline(milliseconds: number, expire: () => void): () => void {
  const due = performance.now() + milliseconds;
  let timer = setTimeout(() => {
    if (performance.now() - due < STALL) expire();
    else timer = setTimeout(expire, Math.min(milliseconds, MAX_GRACE));
  }, milliseconds);
  return () => clearTimeout(timer);
}
