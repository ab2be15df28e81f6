// A record is a hash: `v` value, `h` the value's hash, `e` expiry, `t` tags, `u` their end.
// Lifetimes are sent as durations, so Redis's clock need not agree with ours.

const LIVE = `
  local record = redis.call('HMGET', KEYS[1], 'v', 'e', 't', 'u')
  local live = record[1] and tonumber(record[2]) > tonumber(ARGV[1])`;

const ANNOUNCE = "redis.pcall('PUBLISH', ARGV[2], ARGV[3])";

/**
 * Each touches one key, as Cluster demands.
 * ARGV starts with the time, the channel for changes, and the key's name in announcements.
 */
export const SCRIPTS = {
  create: `${LIVE}
    if live then return 0 end
    redis.call('HSET', KEYS[1], 'v', ARGV[4], 'h', redis.sha1hex(ARGV[4]), 'e', ARGV[5], 't', ARGV[6], 'u', ARGV[7])
    redis.call('PEXPIRE', KEYS[1], math.max(1, ARGV[5] - ARGV[1]))
    return 1`,
  replace: `${LIVE}
    if not live or record[1] ~= ARGV[4] then return 0 end
    redis.call('HSET', KEYS[1], 'v', ARGV[5], 'h', redis.sha1hex(ARGV[5]))
    ${ANNOUNCE}
    return 1`,
  extend: `${LIVE}
    if not live or tonumber(record[2]) >= tonumber(ARGV[4]) then return 0 end
    redis.call('PEXPIRE', KEYS[1], ARGV[4] - ARGV[1])
    redis.call('HSET', KEYS[1], 'e', ARGV[4])
    ${ANNOUNCE}
    return 1`,
  remove: `${LIVE}
    if not live or (ARGV[4] and record[1] ~= ARGV[4]) then return false end
    redis.call('DEL', KEYS[1])
    ${ANNOUNCE}
    return record`,
  // A tag is a sorted set of "END KEY", in text order, so members past their end are one range.
  tag: `
    redis.call('ZADD', KEYS[1], 0, ARGV[4])
    local past = redis.call('ZRANGEBYLEX', KEYS[1], '-', '(' .. ARGV[5], 'LIMIT', 0, 100)
    if #past > 0 then redis.call('ZREM', KEYS[1], unpack(past)) end
    if redis.call('PTTL', KEYS[1]) < tonumber(ARGV[6]) then redis.call('PEXPIRE', KEYS[1], ARGV[6]) end`,
} as const;

/**
 * ARGV holds a fingerprint, `e` and `h`, for each key. Gives the places, from 0, of those that differ or are gone.
 * The flag lets it run while writes are paused for a failover.
 */
export const FIND_CHANGED = `#!lua flags=no-writes
  local changed = {}
  for index, key in ipairs(KEYS) do
    local record = redis.pcall('HMGET', key, 'e', 'h')
    if not (record[1] and record[2] and record[1] .. record[2] == ARGV[index]) then changed[#changed + 1] = index - 1 end
  end
  return changed`;
