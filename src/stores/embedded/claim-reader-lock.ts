import * as lmdb from 'lmdb';

const READ_ONLY = 0x20000;

/** Exported by lmdb, but missing from its types. */
const { nativeAddon } = lmdb as unknown as {
  nativeAddon: { Txn: new (env: unknown, flags: number) => { abort(): void } };
};

/**
 * At its first read a process locks the byte of lock.mdb that its PID numbers, and two containers can have the same
 * PID. lmdb's own read would then block for 10 s and end in a TypeError, so the lock is taken here, in one try.
 */
export function claimReaderLock(root: lmdb.RootDatabase): void {
  try {
    new nativeAddon.Txn((root as unknown as { env: unknown }).env, READ_ONLY).abort();
  } catch (error) {
    root.close().catch(() => {});
    if (!/temporarily unavailable/.test(String(error))) throw error;
    throw new Error(`a process in another container has it open, also as PID ${process.pid}`);
  }
}
