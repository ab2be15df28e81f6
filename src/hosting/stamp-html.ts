import { type DefaultTreeAdapterTypes, parse } from 'parse5';

type Element = DefaultTreeAdapterTypes.Element;

export interface Stamps {
  readonly nonce: string;
  /** For the Blazor dialect. */
  readonly xsrfToken?: string;
}

interface Edit {
  readonly start: number;
  readonly end: number;
  readonly text: (stamps: Stamps) => string;
}

const NONCED_LINKS = /(^|\s)(modulepreload|preload|stylesheet)(\s|$)/i;
export const ANGULAR_LAZY_STYLE = /^this\.media='([\w ,:()-]+)'$/;
/** parse5 ends an attribute too early if no space follows its value. */
const ATTRIBUTE = /\w+(?:[\t\n\f\r ]*=[\t\n\f\r ]*(?:"[^"]*"|'[^']*'|[^\t\n\f\r >]*))?/y;
const BYTE_ORDER_MARK = /^\xef\xbb\xbf/;

function endOfAttribute(source: string, start: number): number {
  ATTRIBUTE.lastIndex = start;
  return start + (ATTRIBUTE.exec(source)?.[0].length ?? 0);
}

export function* elementsOf(parent: DefaultTreeAdapterTypes.ParentNode): Generator<Element> {
  for (const node of parent.childNodes) {
    if (!('tagName' in node)) continue;
    yield node;
    yield* elementsOf('content' in node ? node.content : node);
  }
}

function editsFor(element: Element, source: string): Edit[] {
  const { tagName, sourceCodeLocation: place } = element;
  if (!place?.startTag) return [];
  const read = (name: string): string | undefined => element.attrs.find((attribute) => attribute.name === name)?.value;
  const afterName = place.startTag.startOffset + 1 + tagName.length;
  function set(name: string, text: Edit['text']): Edit {
    const old = place?.attrs?.[name];
    return old
      ? { start: old.startOffset, end: endOfAttribute(source, old.startOffset), text }
      : { start: afterName, end: afterName, text: (stamps) => ` ${text(stamps)}` };
  }

  const edits: Edit[] = [];
  const isLink = tagName === 'link' && NONCED_LINKS.test(read('rel') ?? '');
  if (tagName === 'script' || tagName === 'style' || isLink || read('nonce') !== undefined) {
    edits.push(set('nonce', ({ nonce }) => `nonce="${nonce}"`));
  }
  if (tagName === 'app-root' || read('ngcspnonce') !== undefined) {
    edits.push(set('ngcspnonce', ({ nonce }) => `ngCspNonce="${nonce}"`));
  }
  // Angular's build turns its stylesheet on from an inline handler, which the policy would block.
  const media = isLink && ANGULAR_LAZY_STYLE.exec(read('onload') ?? '')?.[1];
  if (media)
    edits.push(
      set('onload', () => ''),
      set('media', () => `media="${media}"`),
    );
  return edits;
}

const xsrfInput = ({ xsrfToken }: Stamps): string =>
  xsrfToken === undefined ? '' : `<input type="hidden" name="__RequestVerificationToken" value="${xsrfToken}">`;

/** Parses a page of the build once, and gives a function that stamps it. All other bytes stay as they are. */
export function compileHtml(bytes: Buffer): (stamps: Stamps) => Buffer {
  // As Latin-1, any ASCII-based encoding survives, and offsets are byte offsets.
  const source = bytes.toString('latin1');
  const elements = [...elementsOf(parse(source.replace(BYTE_ORDER_MARK, '   '), { sourceCodeLocationInfo: true }))];
  const bodyStart = elements.find(({ tagName }) => tagName === 'body')?.sourceCodeLocation?.startTag?.endOffset;
  const inputAt = bodyStart ?? source.length;
  const edits = [
    ...elements.flatMap((element) => editsFor(element, source)),
    { start: inputAt, end: inputAt, text: xsrfInput },
  ];
  // The parser may clone an element, with its place in the source.
  const unique = [...new Map(edits.map((edit) => [`${edit.start} ${edit.text({ nonce: '' })}`, edit])).values()];
  unique.sort((a, b) => a.start - b.start);
  return (stamps) => {
    let page = '';
    let done = 0;
    for (const { start, end, text } of unique) {
      page += source.slice(done, start) + text(stamps);
      done = end;
    }
    return Buffer.from(page + source.slice(done), 'latin1');
  };
}
