/** Markup that is safe to send. Only the `html` tag makes it. */
export class Html {
  constructor(readonly text: string) {}
}

type Part = string | Html | undefined | false | readonly Html[];

const ENTITIES: Readonly<Record<string, string>> = {
  '&': '&amp;',
  '<': '&lt;',
  '>': '&gt;',
  '"': '&quot;',
  "'": '&#39;',
};

const render = (part: Part): string => {
  if (typeof part === 'string') return part.replace(/[&<>"']/g, (character) => ENTITIES[character] ?? '');
  return part instanceof Html ? part.text : (part || []).map(render).join('');
};

/** Every string that is put in is escaped, in text and in quoted attributes alike. */
export const html = (literals: TemplateStringsArray, ...parts: Part[]): Html =>
  new Html(literals.reduce((text, literal, index) => text + render(parts[index - 1]) + literal));
