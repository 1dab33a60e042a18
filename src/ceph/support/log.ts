type LogMethod = (fields: object, message: string) => void;

/** The part of pino that the libraries use, so that their users may bring any logger. */
export interface Log {
  debug: LogMethod;
  info: LogMethod;
  warn: LogMethod;
  error: LogMethod;
}

const discard: LogMethod = () => {};

export const silentLog: Log = { debug: discard, info: discard, warn: discard, error: discard };
