import { dirname, resolve } from 'node:path';
import { ConfigError, formatProblem, type Problem } from './config-error.js';
import { LIMITS } from './limits.js';
import { type Config, tryConfig } from './parse-config.js';
import { fillGaps, keyOf } from './read/fill-gaps.js';
import { inFileOrder, readSource } from './read/read-source.js';
import type { Block, Source } from './read/source.js';
import { type Environment, substitute } from './read/substitute.js';
import { convertAppsettings, isAppsettings } from './yarp/convert-appsettings.js';

export interface LoadOptions {
  /** By default `process.env`. */
  readonly env?: Environment;
  /**
   * For commands that only read the config: stand-ins take the place of unset variables and missing secret files,
   * and certificates and build folders need not exist. Never serve the result.
   */
  readonly withoutSecrets?: boolean;
  /** Changes the config as it is written, before variables are filled in: what it drops needs none. */
  readonly adjust?: (raw: Block) => Block;
  /** Gets one line for each thing that is ignored or stood in for. By default they go to standard error. */
  readonly onWarning?: (line: string) => void;
}

const SECRET_KEY = /(secret|password|\0keys|\0token|\0store)$|\0requestHeaders\0/i;

export const defaultConfigFile = (env: Environment = process.env): string => env.COATCHECK_CONFIG || 'coatcheck.yaml';

/** Fills in and checks a parsed file. Throws a `ConfigError` that holds every problem. */
export async function resolveSource(file: string, source: Source, options: LoadOptions): Promise<Config> {
  const { env = process.env, withoutSecrets = false, adjust = (raw) => raw, onWarning = console.warn } = options;
  const locate = (problems: readonly Problem[]) => inFileOrder(file, problems.map(source.locate));
  for (const warning of locate(source.warnings ?? [])) onWarning(formatProblem(warning));
  const baseDir = dirname(resolve(file));
  const { value, gaps, files } = await substitute(adjust(source.value), env, baseDir);

  const unfilled = new Set(fillGaps(value, gaps, () => tryConfig(value, { baseDir, checkFiles: false }).problems));
  const fatal = gaps.filter((gap) => !withoutSecrets || !gap.missing || unfilled.has(gap));
  const explained = new Set(fatal.map(({ path }) => keyOf(path)));
  const privateFiles = [resolve(file), ...files];
  const { config, problems } = tryConfig(value, { baseDir, privateFiles, locate, checkFiles: !withoutSecrets });
  const all = [
    ...source.problems,
    ...fatal.map(({ path, message }) => ({ path, message })),
    ...problems.filter(({ path }) => !explained.has(keyOf(path))),
  ];
  const unlisted = all.splice(LIMITS.problems).length;
  const rest = unlisted > 0 ? [{ file, path: [], message: `has ${unlisted} more problems than are listed here` }] : [];
  if (!config || all.length > 0) throw new ConfigError([...rest, ...locate(all)]);

  const guesses = gaps
    .filter(({ path }) => !SECRET_KEY.test(keyOf(path)))
    .map(({ path, message }) => ({ path, message: `has a stand-in or its default, since ${message}` }));
  for (const warning of locate(guesses)) onWarning(formatProblem(warning));
  return config;
}

/**
 * Reads a YAML or JSON config file, or the `appsettings.json` of a YARP auth gateway.
 * Throws a `ConfigError` that holds every problem, each with its line.
 */
export async function loadConfig(file?: string, options: LoadOptions = {}): Promise<Config> {
  const name = file ?? defaultConfigFile(options.env);
  const source = await readSource(name);
  const converted = isAppsettings(source) ? convertAppsettings(source, options.env ?? process.env) : source;
  return resolveSource(name, converted, options);
}
