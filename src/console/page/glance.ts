import type { Fact, Overview, Plot } from '../shapes.js';
import { byId, factItems, fill, make } from './draw.js';

const HEIGHT = 40;

function shape(tag: string, attributes: Record<string, string>): Element {
  const node = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return node;
}

function drawPlot({ title, summary, unit, values }: Plot): HTMLElement {
  const peak = Math.max(...values);
  const bars = values.map((value, at) =>
    value ? `M${at + 0.5} ${HEIGHT}v-${Math.max(2, (value / peak) * HEIGHT)}` : '',
  );
  const picture = shape('svg', {
    viewBox: `0 0 ${values.length} ${HEIGHT}`,
    preserveAspectRatio: 'none',
    'aria-hidden': 'true',
  });
  picture.append(shape('path', { d: bars.join('') }));
  const caption = make('small', `peak ${peak.toLocaleString('en')} ${unit}`);
  return make(`section.card.${title.toLowerCase()}`, make('h2', title), make('p.figure', summary), picture, caption);
}

export const showPlots = (plots: readonly Plot[]): void => fill(byId('plots'), plots.map(drawPlot));

export function showHealth({ health, warnings }: Overview): void {
  const card = byId('health');
  const down = health.filter(({ tone }) => tone === 'bad');
  const tally = (label: string): HTMLElement => {
    const parts = health.filter((part) => part.label === label && part.tone !== 'plain');
    const up = parts.filter(({ tone }) => tone === 'good').length;
    return make('small', `${label}s: ${parts.length > 0 ? `${up}/${parts.length} up` : 'none checked'}`);
  };
  card.dataset.state = down.length > 0 ? 'bad' : 'good';
  card
    .querySelector('.figure')
    ?.replaceChildren(down.length > 0 ? `${down.length} of ${health.length} parts failing` : 'No part is failing');
  fill(byId('tallies'), ['Provider', 'Upstream'].map(tally));
  fill(card.querySelector('ul') as Element, factItems(health));
  fill(
    byId('troubles'),
    factItems([...down, ...warnings.map((text): Fact => ({ label: 'Config', text, tone: 'plain' }))]),
  );
}
