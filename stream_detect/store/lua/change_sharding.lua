-- Put the `wanted` sharding in force, and move all that is stored by shard. store/shard_change.py prepares the arguments.
-- Return {'changed'}, or {'wait'} if the monitor is not at rest as the caller saw it. If something is stored for
-- conditions that `shard_of` lacks, change nothing, and return 'unknown' followed by those conditions.

local settings, current, wanted, sealed, version = unpack(ARGV, 1, 5)
local shard_of, heirs, closes = cjson.decode(ARGV[6]), cjson.decode(ARGV[7]), cjson.decode(ARGV[8])
local refused = settings_error(settings)
if refused then
  return refused
elseif (redis.call('HGET', META, 'sharding') or '') ~= current or hash_number(META, 'sealed', 0) ~= tonumber(sealed) then
  return {'wait'}
elseif closed_periods() ~= tonumber(sealed) or not all_workers_want('wanted_sharding', wanted) then
  return {'wait'}
end
local old_count = shard_count()
for shard = 0, old_count - 1 do
  if redis.call('XLEN', key('outbox:' .. shard)) > 0 then
    return {'wait'}
  end
end

-- Each write puts one item into the key of its condition's new shard. The mutes of a condition keep their order.
local writes, unknown = {}, {}
local function move(name, record, command, ...)
  local condition = cjson.decode(record).condition
  if shard_of[condition] then
    writes[#writes + 1] = {command, key(name .. ':' .. shard_of[condition]), ...}
  else
    unknown[#unknown + 1] = condition
  end
end

check_every_key()
for shard = 0, old_count - 1 do
  for _, id in ipairs(redis.call('SMEMBERS', key('open_episodes:' .. shard))) do
    local record = redis.call('HGET', key('episodes'), id)
    if record then
      move('open_episodes', record, 'SADD', id)
    end
  end
  for _, mute in ipairs(redis.call('LRANGE', key('mutes:' .. shard), 0, -1)) do
    move('mutes', mute, 'RPUSH', mute)
  end
  for _, name in ipairs({'verdicts', 'early'}) do
    local flat = redis.call('HGETALL', key(name .. ':' .. shard))
    for at = 1, #flat, 2 do
      move(name, flat[at + 1], 'HSET', flat[at], flat[at + 1])
    end
  end
end
if #unknown > 0 then
  table.insert(unknown, 1, 'unknown')
  return unknown
end

-- All checks have passed. Nothing was written before this line.
record_change()
local inherited = {}
for shard = 0, old_count - 1 do
  local heir = heirs[tostring(shard)]
  if heir and exists('state:' .. shard) then
    -- The heir's own key may still hold a state that is to be moved.
    redis.call('RENAME', key('state:' .. shard), key('moving:' .. heir))
    inherited[#inherited + 1] = heir
  end
  for _, name in ipairs({'state', 'open_episodes', 'mutes', 'verdicts', 'early'}) do
    redis.call('UNLINK', key(name .. ':' .. shard))
  end
  redis.call('HDEL', key('closes'), shard)
end
for _, heir in ipairs(inherited) do
  redis.call('RENAME', key('moving:' .. heir), key('state:' .. heir))
end
for _, write in ipairs(writes) do
  redis.call(unpack(write))
end
for shard, close in pairs(closes) do
  redis.call('HSET', key('closes'), shard, close)
end
-- No commit that was drafted before now can pass: a worker's lacks its claim, and a person's has an old version.
for shard = 0, math.max(old_count, cjson.decode(wanted).count) - 1 do
  redis.call('HDEL', key('claims'), shard)
  redis.call('HSET', key('editions'), shard, version)
end
redis.call('HSET', META, 'sharding', wanted, 'sharding_from', tonumber(sealed) > 0 and sealed + 1 or 0)
return {'changed'}
