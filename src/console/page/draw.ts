// The page is drawn only through these, so whatever comes from outside stays text.
import type { Fact } from '../shapes.js';

type Content = string | Node;

export const byId = <Kind = HTMLElement>(id: string): Kind => document.getElementById(id) as Kind;

/** `name` is a tag with any classes, such as `p.empty`. */
export function make(name: string, ...content: Content[]): HTMLElement {
  const [tag = '', ...classes] = name.split('.');
  const node = document.createElement(tag);
  node.classList.add(...classes);
  node.append(...content);
  return node;
}

/** Leaves alone what has not changed, so that a refresh takes away no selection. */
export function fill(parent: Element, children: readonly Element[]): void {
  const isSame =
    parent.children.length === children.length &&
    children.every((child, at) => child.isEqualNode(parent.children.item(at)));
  if (!isSame) parent.replaceChildren(...children);
}

export const factItems = (facts: readonly Fact[]): HTMLElement[] =>
  facts.map(({ label, text, tone }) => make(`li.${tone}`, make('b', label), make('span', text)));

/** On a phone each cell stands under its column's name. */
export function table(columns: readonly string[], rows: readonly (readonly Content[])[]): HTMLElement {
  const cell = (content: Content, at: number): HTMLElement => {
    const node = make('td', content);
    node.dataset.column = columns[at];
    return node;
  };
  return make(
    'table',
    make('thead', make('tr', ...columns.map((name) => make('th', name)))),
    make('tbody', ...rows.map((row) => make('tr', ...row.map(cell)))),
  );
}

export const fieldsOf = (id: string): Record<string, string> =>
  Object.fromEntries([...new FormData(byId<HTMLFormElement>(id))].map(([name, value]) => [name, String(value).trim()]));

export function showProblem(error?: unknown): void {
  const text = error instanceof Error ? error.message : '';
  if (byId('problem').textContent !== text) byId('problem').textContent = text;
}

/** Runs what the user asked for, and shows why if it fails. */
export function on(target: EventTarget, type: string, act: () => unknown): void {
  target.addEventListener(type, async (event) => {
    event.preventDefault();
    showProblem();
    await (async () => act())().catch(showProblem);
  });
}
