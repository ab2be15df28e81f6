import type { KeyPath } from '../config-error.js';
import { type Block, isBlock, type Source } from '../read/source.js';

const isSection = (value: unknown): value is Block => isBlock(value) || Array.isArray(value);

/** As ASP.NET lays one settings file over another: keys in any letter case, and lists entry by entry. */
function layOver(under: unknown, over: unknown): unknown {
  if (!isSection(under) || !isSection(over)) return over;
  const merged = new Map(Object.entries(under));
  const spellings = new Map([...merged.keys()].map((key) => [key.toLowerCase(), key]));
  for (const [key, value] of Object.entries(over)) {
    const name = spellings.get(key.toLowerCase()) ?? key;
    merged.set(name, layOver(merged.get(name), value));
  }
  return Array.isArray(under) && Array.isArray(over) ? [...merged.values()] : Object.fromEntries(merged);
}

/** As much of the path as this file has, in the file's own spelling. */
function follow(value: unknown, [step, ...rest]: KeyPath): KeyPath {
  const key = isSection(value) && Object.keys(value).find((name) => name.toLowerCase() === String(step).toLowerCase());
  return key && step !== undefined ? [typeof step === 'number' ? step : key, ...follow(value[key], rest)] : [];
}

/** One source from several, of which the last wins. A problem points into the last file that has its key. */
export function layerSources(layers: readonly (Source & { readonly file: string })[]): Source {
  return {
    value: layers.reduce((under, { value }) => layOver(under, value) as Block, {}),
    problems: layers.flatMap(({ file, problems }) => problems.map((problem) => ({ ...problem, file }))),
    locate(problem) {
      if (problem.file) return problem;
      const places = layers.map((layer) => ({ layer, path: follow(layer.value, problem.path) }));
      const { layer, path } = places.reduce((best, place) => (place.path.length >= best.path.length ? place : best));
      return { ...problem, file: layer.file, line: layer.locate({ ...problem, path }).line };
    },
  };
}
