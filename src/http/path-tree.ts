/** The segments of a route's path. `undefined` stands for a `:name` segment, which matches any one. */
export type Pattern = readonly (string | undefined)[];

/** Finds the patterns that are prefixes of a path, at a cost that follows the path's length and not their number. */
export class PathTree<Value> {
  readonly values: Value[] = [];
  private readonly children = new Map<string | undefined, PathTree<Value>>();

  get hasParameter(): boolean {
    return this.children.has(undefined);
  }

  add(pattern: Pattern, value: Value): void {
    let node: PathTree<Value> = this;
    for (const segment of pattern) {
      const child = node.children.get(segment) ?? new PathTree<Value>();
      node.children.set(segment, child);
      node = child;
    }
    node.values.push(value);
  }

  /** The nodes that one more segment leads to. An `undefined` segment may be anything, so it leads to all. */
  static step<Value>(nodes: readonly PathTree<Value>[], segment: string | undefined): PathTree<Value>[] {
    if (segment === undefined) return nodes.flatMap(({ children }) => [...children.values()]);
    const next: PathTree<Value>[] = [];
    for (const { children } of nodes) {
      const literal = children.get(segment);
      const parameter = children.get(undefined);
      if (literal) next.push(literal);
      if (parameter) next.push(parameter);
    }
    return next;
  }

  /** The values of every node on the way along `segments`, starting from `roots`. */
  static along<Value>(roots: readonly PathTree<Value>[], segments: Pattern): Value[] {
    const found: Value[] = [];
    for (let nodes = roots, depth = 0; nodes.length > 0; nodes = PathTree.step(nodes, segments[depth++])) {
      for (const { values } of nodes) for (const value of values) found.push(value);
      if (depth === segments.length) break;
    }
    return found;
  }
}
