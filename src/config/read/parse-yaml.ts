import {
  type ErrorCode,
  isAlias,
  isMap,
  isScalar,
  isSeq,
  LineCounter,
  type ParsedNode,
  visit,
  type YAMLMap,
} from 'yaml';
import { ConfigError, type KeyPath } from '../config-error.js';
import { LIMITS } from '../limits.js';
import { readBareValue, TOO_DEEP, TreeBuilder } from './build-tree.js';
import { composeYaml } from './compose-yaml.js';
import { type Block, isBlock, refuse, type Source } from './source.js';

const QUOTE_IT = 'if this is text, put it in single quotes';
const MISALIGNED = 'the indentation does not line up with the lines around it';

// The library's own messages quote the source, which may be a secret.
const ADVICE: Partial<Record<ErrorCode, string>> = {
  BAD_INDENT: `${MISALIGNED}, or a bracket is not closed`,
  BAD_DQ_ESCAPE: 'a backslash in double quotes starts an escape; use single quotes',
  BAD_SCALAR_START: `a value starts with a reserved character; ${QUOTE_IT}`,
  BLOCK_AS_IMPLICIT_KEY: `a value holds ": " (${QUOTE_IT}), or the next line is indented too far`,
  MULTILINE_IMPLICIT_KEY: `a key needs ": " after it, with the space, or ${MISALIGNED}`,
  MISSING_CHAR: 'a closing quote or bracket, a comma, a "- " or the ": " after a key is missing',
  MULTIPLE_DOCS: 'a second document starts here; remove the "---"',
  RESOURCE_EXHAUSTION: `it ${TOO_DEEP}`,
};

function advise(code: ErrorCode, line: string): string {
  if (/(^|[:-] )\s*[[{].*(?<!['"])\$\{/.test(line.slice(0, 500))) return 'inside [ ] or { }, put "${VAR}" in quotes';
  return ADVICE[code] ?? `check the indentation and punctuation; ${QUOTE_IT}`;
}

function parseSyntax(text: string, lineCounter: LineCounter) {
  const lines = text.split('\n', LIMITS.lines + 2);
  if (lines.length - Number(lines.at(-1) === '') > LIMITS.lines)
    refuse(undefined, `has more than ${LIMITS.lines} lines`);
  // These come with text copied from a web page, and YAML takes them for part of a key.
  const pasted = lines.findIndex((line) => /^[ -]*(\w+:)?\u00a0/.test(line));
  if (pasted >= 0) refuse(pasted + 1, 'has a no-break space before or after its key; use ordinary spaces');
  const { document, faults } = composeYaml(text, lineCounter);
  if (faults.length === 0) return document;
  // What a tab does to the lines around it is not worth telling.
  const tabbed = lines.findIndex((line) => /^ *\t\s*[^\s#]/.test(line));
  if (tabbed >= 0) refuse(tabbed + 1, 'a tab indents this line; indent with spaces');
  const codes = new Map(faults.reverse().map(({ offset, code }) => [lineCounter.linePos(offset).line, code]));
  throw new ConfigError(
    [...codes].map(([line, code]) => ({
      path: [],
      line,
      message: `is not valid YAML: ${advise(code, lines[line - 1] ?? '')}`,
    })),
  );
}

export function parseYaml(text: string): Source {
  const lineCounter = new LineCounter();
  const document = parseSyntax(text, lineCounter);
  const lineOf = (node: ParsedNode): number => lineCounter.linePos(node.range[0]).line;
  const tree = new TreeBuilder();

  const anchors = new Map<string, unknown>();
  const targets = new Map<unknown, unknown>();
  visit(document, {
    Node(_key, node, parents) {
      if (parents.length > 100) refuse(lineOf(node as ParsedNode), TOO_DEEP);
      if (isAlias(node)) targets.set(node, anchors.get(node.source));
      else if (node.anchor) anchors.set(node.anchor, node);
    },
  });

  function readBlock(node: YAMLMap.Parsed, path: KeyPath): Block {
    const block: Block = {};
    const merged: Block[] = [];
    for (const { key, value } of node.items) {
      const line = lineOf(key ?? node);
      // Such an entry may be the rest of a secret, so it is not named.
      if (!isScalar(key) || !value) refuse(line, `has an entry that is not "key: value"; ${QUOTE_IT}`);
      const name = String(key.value);
      if (name === '<<') merged.push(...readMerged(value, path, line));
      else if (tree.accepts(block, path, name, line)) block[name] = read(value, [...path, name], line);
    }
    return Object.assign({}, ...merged.reverse(), block);
  }

  function readMerged(node: ParsedNode, path: KeyPath, line: number): Block[] {
    const blocks = [read(node, [...path, '<<'], line)].flat();
    return blocks.every(isBlock) ? blocks : refuse(line, '"<<" must refer to a block of keys, or a list of them');
  }

  function read(given: ParsedNode, path: KeyPath, line: number): unknown {
    const node = (isAlias(given) ? targets.get(given) : given) as ParsedNode | undefined;
    if (!node) refuse(line, `a value starts with "*", but no anchor above has that name; ${QUOTE_IT}`);
    if (node.tag && node.tag !== 'tag:yaml.org,2002:str') refuse(line, `a value starts with "!"; ${QUOTE_IT}`);
    const text = isScalar(node) ? String(node.value ?? '') : '';
    tree.visit(path, line, text);
    if (isMap(node)) return readBlock(node, path);
    if (isSeq(node))
      return node.items.map((item, index) => read(item, [...path, index], lineOf(item.range ? item : node)));
    return isScalar(node) && node.type === 'PLAIN' && !node.tag ? readBareValue(text, path) : text;
  }

  return tree.finish(document.contents && read(document.contents, [], lineOf(document.contents)));
}
