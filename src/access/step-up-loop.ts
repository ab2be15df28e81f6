import type { StepUpRequest } from '../oauth/step-up-request.js';
import type { Session } from '../sessions/session.js';
import { findShortfall, queryFor } from './step-up.js';

const LOOP_WINDOW = 30_000;
/** Ends a loop in which an API asks for a different step-up each time. */
const MOST_REPEATS = 5;

const isNew = ({ data }: Session): boolean => Date.now() - data.createdAt < LOOP_WINDOW;

/** The `repeats` of a session that takes the place of this one. */
export const repeatsAfter = (replaced: Session | undefined): number | undefined =>
  replaced && 1 + (isNew(replaced) ? (replaced.data.repeats ?? 0) : 0);

/** Whether time alone explains a step-up request for a recent sign-in. An API's clock is not ours, so half the time will do. */
function hasAged({ data }: Session, { maxAge }: StepUpRequest): boolean {
  if (maxAge === undefined) return false;
  const isOld = data.authenticatedAt !== undefined && findShortfall(data, { maxAge }) !== undefined;
  return isOld || Date.now() - data.createdAt > Math.max(maxAge, 1) * 500;
}

/** Whether the sign-in that has only just happened already asked for this step-up, so that another would loop. */
export function wouldLoop(session: Session, stepUp: StepUpRequest): boolean {
  const { demand: before, repeats = 0 } = session.data;
  if (!isNew(session) || (!before && repeats === 0) || hasAged(session, stepUp)) return false;
  const asked = queryFor(before ?? {});
  return repeats >= MOST_REPEATS || Object.entries(queryFor(stepUp)).every(([name, value]) => asked[name] === value);
}
