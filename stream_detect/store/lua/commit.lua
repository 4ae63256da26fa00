-- Make a list of writes to one shard, all or nothing. Each is its number of arguments, a command, a key and those.
-- A worker shows its claim on the shard; a person has none. Both show the edition of the episodes that they read.

local settings, shard, token, edition = unpack(ARGV, 1, 4)
local refused = refusal(settings)
if refused then
  return refused
elseif token ~= '' and not holds(shard, token) then
  return 'lost'
elseif (redis.call('HGET', key('editions'), shard) or '') ~= edition then
  return 'outdated'
end

changed()
local at = 5
while at <= #ARGV do
  local size = tonumber(ARGV[at])
  redis.call(ARGV[at + 1], key(ARGV[at + 2]), unpack(ARGV, at + 3, at + 2 + size))
  at = at + 3 + size
end
return 'done'
