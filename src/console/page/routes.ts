import type { Fact, SiteOutline } from '../shapes.js';
import { ask } from './ask.js';
import { byId, factItems, fieldsOf, fill, make, on, table } from './draw.js';

function drawSite({ name, publicUrl, routes }: SiteOutline): HTMLElement {
  const rows = routes.map(({ path, target, auth, rules, token }) => [
    make('code', path),
    target,
    auth,
    rules || 'none',
    token,
  ]);
  return make(
    'section.card',
    make('h2', `${publicUrl} `, make('small', `site ${name}`)),
    table(['Route', 'Goes to', 'Who', 'Rules', 'Token'], rows),
  );
}

export const showSites = (sites: readonly SiteOutline[]): void => fill(byId('sites'), sites.map(drawSite));

on(byId('explain'), 'submit', async () => {
  byId('explanation').replaceChildren();
  fill(byId('explanation'), factItems(await ask<Fact[]>('/console/explain', fieldsOf('explain'))));
});
