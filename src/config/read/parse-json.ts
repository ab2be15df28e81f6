import { type Node, parseTree, printParseErrorCode, visit } from 'jsonc-parser';
import { LineCounter } from 'yaml';
import type { KeyPath } from '../config-error.js';
import { LIMITS } from '../limits.js';
import { readBareValue, TOO_DEEP, TOO_MANY, TreeBuilder } from './build-tree.js';
import { type Block, refuse, type Source } from './source.js';

const OPTIONS = { allowTrailingComma: true, allowEmptyContent: true };

const ADVICE: Readonly<Record<string, string>> = {
  InvalidSymbol: 'keys and text need straight double quotes, and comments start with //',
  CommaExpected: 'a comma is missing before this, or a number starts with a zero (put it in quotes)',
  InvalidEscapeCharacter: 'a backslash in text must be doubled',
  UnexpectedEndOfString: 'a closing quote is missing',
  EndOfFileExpected: 'there is more after the closing brace',
};

/** Runs before a tree is built. Stops at the first fault, since the ones after it mostly follow from it. */
function checkSyntax(text: string): void {
  let depth = 0;
  let values = 0;
  function count(line: number): void {
    if (++values > LIMITS.values) refuse(line + 1, TOO_MANY);
  }
  function enter(_offset: number, _length: number, line: number): void {
    count(line);
    if (depth++ > LIMITS.depth) refuse(line + 1, TOO_DEEP);
  }
  const leave = (): void => void depth--;
  visit(
    text,
    {
      onObjectBegin: enter,
      onArrayBegin: enter,
      onObjectEnd: leave,
      onArrayEnd: leave,
      onLiteralValue: (_value, _offset, _length, line) => count(line),
      onError(code, _offset, _length, line) {
        const name = printParseErrorCode(code);
        refuse(line + 1, `is not valid JSON: ${ADVICE[name] ?? name.replace(/\B[A-Z]/g, ' $&').toLowerCase()}`);
      },
    },
    OPTIONS,
  );
}

/** JSON, with comments and trailing commas. */
export function parseJson(text: string): Source {
  checkSyntax(text);
  const lineCounter = new LineCounter();
  for (const { index } of text.matchAll(/(?<=^|\n)/g)) lineCounter.addNewLine(index);
  const lineOf = (node: Node): number => lineCounter.linePos(node.offset).line;
  const tree = new TreeBuilder();

  function read(node: Node, path: KeyPath, line: number): unknown {
    const { type, children = [], offset, length } = node;
    const written = type === 'string' ? node.value : node.children ? '' : text.slice(offset, offset + length);
    tree.visit(path, line, written);
    if (type === 'array') return children.map((item, index) => read(item, [...path, index], lineOf(item)));
    if (type !== 'object') return type === 'string' ? written : readBareValue(written, path);
    const block: Block = {};
    for (const property of children) {
      const [key, value] = property.children as [Node, Node];
      if (!tree.accepts(block, path, key.value, lineOf(key))) continue;
      block[key.value] = read(value, [...path, key.value], lineOf(key));
    }
    return block;
  }

  const root = parseTree(text, [], OPTIONS);
  return tree.finish(root ? read(root, [], lineOf(root)) : null);
}
