import { setFlagsFromString } from 'node:v8';

/** For processes that are ours alone. Call it once all is loaded: a changed flag voids the compiled code of Node's own modules. */
export function tuneProcess(): void {
  // During the first burst of requests nearly every object survives a collection, and V8 then makes such objects in the
  // old generation for good, where each keeps its whole request alive.
  setFlagsFromString('--no-allocation-site-pretenuring');
  // Dead buffers that wait for another thread count as held, and large replies then cause full collections without end.
  setFlagsFromString('--no-concurrent-array-buffer-sweeping');
}
