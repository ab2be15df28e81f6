import { accessSync, constants, statSync } from 'node:fs';
import { resolve } from 'node:path';
import type { KeyPath, Problem } from '../config-error.js';

export interface ParseOptions {
  /** Where relative paths start; by default the working directory. */
  readonly baseDir?: string;
  /** Off for commands that only read the config, where certificates and build folders need not exist. */
  readonly checkFiles?: boolean;
  /** Files that the config came from, which must never be served. */
  readonly privateFiles?: readonly string[];
  /** Gives findings their file and line. */
  readonly locate?: (findings: readonly Problem[]) => Problem[];
}

/** A place in the config being resolved: takes its problems and resolves its paths. */
export class Scope {
  constructor(
    private readonly options: ParseOptions,
    readonly problems: Problem[] = [],
    readonly privateFiles: string[] = [...(options.privateFiles ?? [])],
    /** What loads, but does less than it seems to. */
    readonly findings: Problem[] = [],
    private readonly path: KeyPath = [],
  ) {}

  at(...keys: KeyPath): Scope {
    return new Scope(this.options, this.problems, this.privateFiles, this.findings, [...this.path, ...keys]);
  }

  report(key: string, message: string): void {
    this.problems.push({ path: key ? [...this.path, key] : this.path, message });
  }

  warn(key: string, message: string): void {
    this.findings.push({ path: key ? [...this.path, key] : this.path, message });
  }

  /** Warns of each of these keys that `block` sets. `where` says why it has no effect. */
  warnOfUnused(block: object | undefined, keys: readonly string[], where: string, ...under: KeyPath): void {
    for (const [key, value] of Object.entries(block ?? {})) {
      if (value !== undefined && value !== false && keys.includes(key))
        this.at(...under).warn(key, `has no effect ${where}; remove it`);
    }
  }

  resolve(path: string): string {
    return resolve(this.options.baseDir ?? '', path);
  }

  file<Path extends string | undefined>(key: string, path: Path): Path {
    if (path === undefined) return path;
    this.privateFiles.push(this.resolve(path));
    return this.existing(key, path, 'file') as Path;
  }

  existing(key: string, path: string, kind: 'file' | 'folder'): string {
    const absolute = this.resolve(path);
    if (this.options.checkFiles === false) return absolute;
    // A key itself may have been put where its file's name belongs.
    const shown = /key$/i.test(key) && !/\.\w{1,5}$/.test(path) ? 'that it names' : absolute;
    try {
      accessSync(absolute, constants.R_OK);
      if (statSync(absolute).isDirectory() !== (kind === 'folder')) this.report(key, `${absolute} is not a ${kind}`);
    } catch (error) {
      const cause = (error as NodeJS.ErrnoException).code === 'EACCES' ? 'may not be read' : 'does not exist';
      this.report(key, `the ${kind} ${shown} ${cause}; relative paths start at the config file's folder`);
    }
    return absolute;
  }
}
