/** What a terminal obeys, what some readers take for the end of a line, and what reorders text or hides in it. */
const ACTIVE = /[\p{Cc}\p{Cf}\u2028\u2029]/gu;

const escapeUnit = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;

/** Escapes as JSON does, so a line of JSON keeps its meaning. */
export const asPlainText = (line: string): string =>
  line.replace(ACTIVE, (character) => character.split('').map(escapeUnit).join(''));

/** For text whose line breaks are ours. */
export const asPlainLines = (text: string): string => text.split('\n').map(asPlainText).join('\n');
