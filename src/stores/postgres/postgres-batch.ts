import { setImmediate as endOfTurn } from 'node:timers/promises';

const MOST_ITEMS = 250;

interface Batch<Item, Result> {
  readonly items: Item[];
  readonly results: Promise<readonly Result[]>;
}

/**
 * Gathers the items of one turn of the event loop, and those that come until `send` calls `take`, into one query.
 * No item joins a query that has been sent, so each answer is newer than its question.
 */
export function batched<Item, Result>(
  send: (take: () => readonly Item[]) => Promise<readonly Result[]>,
): (item: Item) => Promise<Result | undefined> {
  let open: Batch<Item, Result> | undefined;

  function start(): Batch<Item, Result> {
    const items: Item[] = [];
    const take = (): Item[] => {
      if (open?.items === items) open = undefined;
      return items;
    };
    const results = endOfTurn().then(() => send(take));
    results.catch(take);
    return { items, results };
  }

  return (item) => {
    if (!open || open.items.length === MOST_ITEMS) open = start();
    const place = open.items.push(item) - 1;
    return open.results.then((results) => results[place]);
  };
}
