import { covers } from './prefixes.js';
import type { YarpRoute } from './read-route.js';

const share = (a: readonly string[], b: readonly string[]): boolean =>
  a.length === 0 || b.length === 0 || new Set([...a, ...b]).size < a.length + b.length;

/** Whether `route` is the more specific of two that share a request, in every way that could count. */
function isNarrower(route: YarpRoute, other: YarpRoute): boolean {
  if (route.prefix.length !== other.prefix.length) return route.prefix.length > other.prefix.length;
  const leads = (['hosts', 'methods'] as const).map(
    (key) => Math.sign(route[key].length) - Math.sign(other[key].length),
  );
  return leads.includes(1) && !leads.includes(-1);
}

/** Coatcheck picks the most specific route. YARP looks at `Order` first, and tries shorter paths for other methods. */
export function checkPrecedence(routes: readonly YarpRoute[]): void {
  for (const route of routes) {
    const outer = routes.filter(
      (other) => other !== route && covers(other.prefix, route.prefix) && share(other.hosts, route.hosts),
    );
    const conflicting = outer.find(
      (other) =>
        share(other.methods, route.methods) &&
        (isNarrower(route, other) ? other.order < route.order : !isNarrower(other, route)),
    );
    if (conflicting) {
      route.setting.refuse(
        `shares requests with the route ${conflicting.setting.name}, and here the most specific route wins whatever its Order; make one the narrower and give it the lower Order, or remove one`,
      );
    }
    const open = outer.filter(({ methods }) => methods.length === 0);
    if (
      route.methods.length > 0 &&
      open.length > 0 &&
      open.every(({ prefix }) => prefix.length < route.prefix.length)
    ) {
      route.setting.get('Match').get('Methods').warn('other methods get 405 here; they do not fall to a shorter route');
    }
  }
}
