/** Far above any real config, and low enough that no file makes the loader slow. */
export const LIMITS = {
  fileBytes: 2 ** 20,
  /** Of one key or value. */
  characters: 16_384,
  depth: 32,
  /** With every alias written out. */
  values: 50_000,
  /** Of all text, with every alias written out; and again of all that variables and files put in. */
  totalCharacters: 2 ** 20,
  /** Of the full paths of all values: long keys, nested deep, are repeated in each. */
  pathCharacters: 2 ** 23,
  /** Of YAML, whose parser keeps an object for each line, word, mark and run of spaces. */
  lines: 100_000,
  tokens: 400_000,
  /** How many problems are reported. */
  problems: 1000,
} as const;
