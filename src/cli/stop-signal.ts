/** Resolves at the next SIGINT or SIGTERM. The one after that has its usual effect, unless this is called again. */
export function stopSignal(): Promise<void> {
  return new Promise((resolve) => {
    const onSignal = (): void => {
      // Later, so that a caller who waits for another leaves no moment without a handler.
      setImmediate(() => process.off('SIGINT', onSignal).off('SIGTERM', onSignal));
      resolve();
    };
    process.on('SIGINT', onSignal).on('SIGTERM', onSignal);
  });
}
