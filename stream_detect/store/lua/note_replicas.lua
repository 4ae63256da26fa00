-- Record that a process is about to wait for the replicas, of which `online` are connected.
-- `history` is the server's replication id, which changes when a replica is promoted.
-- Return for how many milliseconds the replicas have been behind, and 1 if this primary has had a replica. Return
-- nothing if no replica has been seen for `limit` seconds.

local history, online, limit = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local RECORD, now = key('replication'), milliseconds()
local same_primary = redis.call('HGET', RECORD, 'history') == history

if online > 0 then
  if not same_primary then
    redis.call('HDEL', RECORD, 'behind_since')
  end
  redis.call('HSET', RECORD, 'history', history, 'seen', now)
elseif now - hash_number(RECORD, 'seen', 0) > limit * 1000 then
  redis.call('DEL', RECORD)
  return false
end
local since = hash_number(RECORD, 'behind_since', now)
redis.call('HSET', RECORD, 'behind_since', since)
return {now - since, (online > 0 or same_primary) and 1 or 0}
