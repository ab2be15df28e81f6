import type { KeyPath, Problem } from '../config-error.js';
import { isBlock } from '../read/source.js';

export interface Findings {
  readonly problems: Problem[];
  readonly warnings: Problem[];
}

/**
 * A place in an ASP.NET settings file, read as ASP.NET reads it: keys in any case, lists as numbered keys, every value
 * as text, and an empty value as none. It remembers what was asked for, so that all the rest can be listed.
 */
export class Setting {
  private children?: Map<string, Setting>;
  private asked = false;
  private settled = false;

  constructor(
    private readonly value: unknown,
    private readonly findings: Findings,
    readonly path: KeyPath = [],
  ) {}

  get name(): string {
    return String(this.path.at(-1));
  }

  get isComment(): boolean {
    return this.name.startsWith('--');
  }

  get isSection(): boolean {
    return typeof this.value === 'object' && this.value !== null;
  }

  get exists(): boolean {
    return this.isSection ? Object.keys(this.value as object).length > 0 : (this.value ?? '') !== '';
  }

  private index(): Map<string, Setting> {
    if (this.children) return this.children;
    const { value } = this;
    this.children = new Map();
    if (this.exists && !this.isSection && !this.isComment) this.refuse('must be a section or a list, not one value');
    for (const [key, item] of Array.isArray(value) ? value.entries() : Object.entries(isBlock(value) ? value : {})) {
      const child = new Setting(item, this.findings, [...this.path, key]);
      const duplicate = this.children.get(child.name.toLowerCase());
      if (duplicate) child.refuse(`is given twice, first as ${duplicate.name}; keep one`);
      // ASP.NET reads "A:B" as B inside A, which could hide an access rule from us.
      else if (child.name.includes(':') && !child.isComment) child.refuse('holds a ":"; write it as nested sections');
      else this.children.set(child.name.toLowerCase(), child);
    }
    return this.children;
  }

  get(key: string): Setting {
    const child = this.index().get(key.toLowerCase()) ?? new Setting(undefined, this.findings, [...this.path, key]);
    child.asked = true;
    return child;
  }

  entries({ withComments = false } = {}): Setting[] {
    return [...this.index().values()]
      .filter((child) => withComments || !child.isComment)
      .map(({ name }) => this.get(name));
  }

  text(): string | undefined {
    if (this.isSection && !this.settled) this.refuse('must be one value, not a section or a list');
    return this.exists && !this.isSection ? String(this.value).trim() || undefined : undefined;
  }

  /** Says what becomes of this setting and all below it. */
  warn(message: string): void {
    this.settled = true;
    this.findings.warnings.push({ path: this.path, message });
  }

  refuse(message: string): void {
    this.settled = true;
    this.findings.problems.push({ path: this.path, message });
  }

  /** Nothing more need be said of this setting or any below it. */
  settle(): void {
    this.settled = true;
  }

  warnOfUnread(): void {
    if (this.settled || !this.isSection) return;
    for (const child of this.index().values()) {
      if (child.asked) child.warnOfUnread();
      else if (child.exists && !child.isComment) child.warn('is not carried over');
    }
  }
}
