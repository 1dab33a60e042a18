/** For a person, from the ages in milliseconds of the requests that are slow. */
export function describeSlowRequests(ages: readonly number[]): string | undefined {
  if (ages.length === 0) return undefined;
  const oldest = ages.reduce((most, age) => Math.max(most, age));
  return `${ages.length} slow requests, the oldest ${Math.round(oldest / 1000)} s old`;
}
