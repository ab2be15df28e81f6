/** Stops waiting after `milliseconds`; the work itself goes on. */
export function withDeadline<Result>(
  work: Promise<Result>,
  milliseconds: number,
  late = () => new Error(`no answer within ${milliseconds} ms`),
): Promise<Result> {
  return new Promise((resolve, reject) => {
    // After a stall of our own, timers run before I/O: let a reply that is already here win.
    const timer = setTimeout(() => setImmediate(() => reject(late())), milliseconds);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** The work's result, or undefined if it has failed or has taken too long. */
export const waitAtMost = <Result>(work: Promise<Result>, milliseconds: number): Promise<Result | undefined> =>
  withDeadline(work, milliseconds).catch(() => undefined);
