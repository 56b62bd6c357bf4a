let turn: Promise<void> | undefined;

/**
 * Resolves once the event loop has read every request that is waiting. Their handlers then run together, and
 * their replies go out together, which costs much less than taking each from start to end. A lone request
 * waits for nothing.
 */
export function nextTurn(): Promise<void> {
  return (turn ??= new Promise((resolve) =>
    setImmediate(() => {
      turn = undefined;
      resolve();
    }),
  ));
}
