import { Composer, CST, type Document, type ErrorCode, Lexer, type LineCounter, Parser } from 'yaml';
import { LIMITS } from '../limits.js';
import { TOO_DEEP, TOO_MANY } from './build-tree.js';
import { refuse } from './source.js';

interface Fault {
  readonly offset: number;
  readonly code: ErrorCode;
}

type Position = number | readonly [number, ...number[]] | { readonly offset: number };

/** No value has two of the same among these, so counting them refuses early what would be refused later. */
const MARKS = new Set([',', '-', '?', ':', '[', '{']);
/** Well above the limit on values, which is checked exactly later. */
const DEEPEST_STACK = 100;

/** The library's parser, stopped as soon as the text is over a limit: a file of 1 MB could cost it 1 GB. */
function* parseWithinLimits(text: string, lineCounter: LineCounter): Generator<CST.Token> {
  const parser = new Parser(lineCounter.addNewLine);
  const stop = (message: string): never => refuse(lineCounter.linePos(parser.offset).line, message);
  const marks: Record<string, number> = {};
  let tokens = 0;
  lineCounter.addNewLine(0);
  for (const lexeme of new Lexer().lex(text)) {
    if (MARKS.has(lexeme)) marks[lexeme] = (marks[lexeme] ?? 0) + 1;
    if (MARKS.has(lexeme) && (marks[lexeme] ?? 0) > LIMITS.values) stop(TOO_MANY);
    if (lexeme !== CST.SCALAR && ++tokens > LIMITS.tokens)
      stop(`holds more than ${LIMITS.tokens} words, marks and gaps`);
    if (parser.stack.length > DEEPEST_STACK) stop(TOO_DEEP);
    yield* parser.next(lexeme);
  }
  yield* parser.end();
}

function offsetOf(position: Position): number {
  if (typeof position === 'number') return position;
  return 'offset' in position ? position.offset : position[0];
}

/** The one document of a text, and the first faults in its syntax. */
export function composeYaml(text: string, lineCounter: LineCounter): { document: Document.Parsed; faults: Fault[] } {
  const faults: Fault[] = [];
  function onError(position: Position, code: ErrorCode, _message?: string, isWarning?: boolean): void {
    if (!isWarning && faults.length < LIMITS.problems) faults.push({ offset: offsetOf(position), code });
  }
  function* withoutErrorTokens(tokens: Iterable<CST.Token>): Generator<CST.Token> {
    for (const token of tokens) {
      if (token.type === 'error') onError(token, 'UNEXPECTED_TOKEN');
      else yield token;
    }
  }
  // Every scalar is read as text, and typed later. The library's check of keys takes quadratic time.
  const composer = new Composer({ schema: 'failsafe', uniqueKeys: false });
  // Its own handler makes an Error, with a stack, for each of what may be a million faults.
  Object.assign(composer, { onError });
  const [first, second] = composer.compose(withoutErrorTokens(parseWithinLimits(text, lineCounter)), true, text.length);
  const document = first as Document.Parsed;
  for (const { pos, code } of document.errors) onError(pos, code);
  if (second) onError(second.range, 'MULTIPLE_DOCS');
  return { document, faults };
}
