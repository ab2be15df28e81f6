import { setFlagsFromString } from 'node:v8';

/** For processes that are ours alone. Call it once all is loaded: a changed flag voids the compiled code of Node's own modules. */
export function tuneProcess(): void {
  // During the first burst of requests nearly every object survives a collection, and V8 then makes such objects in the
  // old generation for good, where each keeps its whole request alive.
  setFlagsFromString('--no-allocation-site-pretenuring');
  // Dead buffers that wait for another thread count as held, and large replies then cause full collections without end.
  setFlagsFromString('--no-concurrent-array-buffer-sweeping');
  // Buffers count towards the heap's limit, and V8 may set that so low that they reach it before a young collection frees
  // them. This is the largest growth that V8 would choose by itself.
  setFlagsFromString('--heap-growing-percent=300');
  // These versions start a full collection for each 64 MB of buffers, also of dead ones. Others would complain of the flag.
  if (/^(13\.6|14)\./.test(process.versions.v8)) setFlagsFromString('--external-memory-accounted-in-global-limit');
}
