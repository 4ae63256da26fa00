-- Make a list of writes to one shard, all or nothing. This is step 6.
-- A worker passes the token of its claim on the shard, and a person's action passes none. Both pass the version of the
-- episodes that they read. A verdict is dated by the shard's last close, so it also passes that period, as `closed`.
-- So does an early alarm, which must not follow a close that a failover has undone.
-- Each write is its number of arguments, a command, a key, and then those arguments.

local settings, shard, token, version, closed = unpack(ARGV, 1, 5)

local function last_close()
  local stored = redis.call('HGET', key('closes'), shard)
  return stored and cjson.decode(stored).period or 0
end

local refused = settings_error(settings)
if refused then
  return refused
elseif token ~= '' and not holds_claim(shard, token) then
  return 'lost'
elseif (redis.call('HGET', key('editions'), shard) or '') ~= version then
  return 'outdated'
elseif closed ~= '' and last_close() ~= tonumber(closed) then
  return token == '' and 'outdated' or 'lost'
end

check_every_key()
record_change()
local at = 6
while at <= #ARGV do
  local size = tonumber(ARGV[at])
  redis.call(ARGV[at + 1], key(ARGV[at + 2]), unpack(ARGV, at + 3, at + 2 + size))
  at = at + 3 + size
end
return 'done'
