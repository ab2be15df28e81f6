import { ConfigError, formatProblem, type Problem } from '../config-error.js';
import { parseJson } from './parse-json.js';
import { parseYaml } from './parse-yaml.js';
import { readText, UnreadableFile } from './read-text.js';
import { refuse, type Source } from './source.js';

const isJson = (file: string, text: string): boolean => /\.jsonc?$/i.test(file) || /^\s*(\/[/*]|\{\s*["/])/.test(text);

/** The problems of one file, each once, from its top to its bottom. */
export const inFileOrder = (file: string, problems: readonly Problem[]): Problem[] =>
  [
    ...new Map(
      problems.map((problem) => [formatProblem(problem), { ...problem, file: problem.file ?? file }]),
    ).values(),
  ].sort((a, b) => (a.line ?? 0) - (b.line ?? 0));

/** Reads a YAML or JSON file. Throws a `ConfigError` if it is neither. */
export async function readSource(file: string): Promise<Source> {
  try {
    const text = await readText(file);
    if (text.trimStart().startsWith('```')) refuse(1, 'is wrapped in a Markdown fence; remove the lines with ```');
    return isJson(file, text) ? parseJson(text) : parseYaml(text);
  } catch (error) {
    if (error instanceof UnreadableFile) {
      throw new ConfigError([{ file, line: error.line, path: [], message: error.message }]);
    }
    throw error instanceof ConfigError ? new ConfigError(inFileOrder(file, error.problems)) : error;
  }
}
