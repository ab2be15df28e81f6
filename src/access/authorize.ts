import type { Requirement } from '../config/schema/access-schema.js';
import { checkRules } from '../verify/check-rules.js';
import type { Caller } from './caller.js';
import { findShortfall, stepUpFor, stepUpRequired } from './step-up.js';

/** Plain rules come first: nobody is sent through a second factor only to be refused. */
export function authorize(caller: Caller, requirements: readonly Requirement[]): void {
  for (const requirement of requirements) checkRules(caller, requirement);
  for (const requirement of requirements) {
    const shortfall = findShortfall(caller, requirement);
    if (shortfall) throw stepUpRequired(shortfall, stepUpFor(requirements));
  }
}
